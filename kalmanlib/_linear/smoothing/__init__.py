"""The Rauch-Tung-Striebel smoother (start with `rts`), and the disturbance smoother."""
