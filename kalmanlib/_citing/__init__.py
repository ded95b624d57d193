"""What a citation needs: the works behind each method, and the identity of the running code."""
