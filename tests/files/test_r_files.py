"""R's files. The layouts of zoo, xts and integer64 are those that their packages document."""

import numpy as np
import pandas as pd
import pytest
import rdata
from numpy.testing import assert_array_equal

from kalmanlib._errors import InputError, KalmanlibWarning
from kalmanlib._files.tables import read_table
from tests.files.r_format import (
    data_frame,
    integer64,
    integers,
    items,
    numbers,
    rdata_file,
    rds,
    words,
)

DAY = 86400
DATES = numbers(18262, 18263, 18264, class_=words("Date"))


def test_r_files(tmp_path):
    frame = pd.DataFrame({"year": [2001, 2002, 2003], "flow": [0.1 + 0.2, np.nan, 1.125]})
    rdata.write_rds(tmp_path / "a.rds", frame)
    pd.testing.assert_frame_equal(read_table(tmp_path / "a.rds"), frame.set_index("year"))
    rdata.write_rda(tmp_path / "a.RData", {"river": frame, "x": np.array([4.0, 2.0])})
    with pytest.raises(InputError, match=r"river, x.*--sheet"):
        read_table(tmp_path / "a.RData")
    assert read_table(tmp_path / "a.RData", sheet="x")["y"].tolist() == [4, 2]


def zoo(index):
    return numbers(5, 7, 6, index=index, class_=words("zoo"))


def xts(seconds, zone, *classes):
    index = numbers(*seconds, tzone=words(zone), tclass=words(*classes))
    return numbers(5, 7, 6, dim=integers(3, 1), index=index, class_=words("xts", "zoo"))


@pytest.mark.parametrize(
    ("content", "last"),
    [
        (numbers(5, 7, 6, tsp=numbers(2019.75, 2020.25, 4), class_=words("ts")), "2020Q2"),
        (zoo(DATES), "2020-01-03 00:00:00"),
        (zoo(integers(2, 4, 6)), "6"),
        (zoo(numbers(2020, 2020 + 1 / 12, 2020 + 2 / 12, class_=words("yearmon"))), "2020-03"),
        (zoo(numbers(2020, 2020.25, 2020.5, class_=words("yearqtr"))), "2020Q3"),
        (xts([18262 * DAY, 18263 * DAY, 18264 * DAY], "UTC", "Date"), "2020-01-03 00:00:00"),
        (xts([0, 31 * DAY, 59 * DAY], "UTC", "yearmon"), "1970-03"),
        (xts([0, 60, 120], "Asia/Tokyo", "POSIXct", "POSIXt"), "1970-01-01 09:02:00+09:00"),
        (data_frame(d=DATES, y=integer64(5, 7, 6)), "2020-01-03 00:00:00"),
        (data_frame(("tbl_df", "tbl", "data.frame"), t=integers(1, 2, 3), y=numbers(5, 7, 6)), "3"),
        (
            data_frame(year=numbers(2020, 2020, 2020), month=numbers(1, 2, 3), y=numbers(5, 7, 6)),
            "2020-03",
        ),
    ],
)
def test_known_classes(read, content, last):
    frame = read(rds(content), "a.rds")
    assert (frame["y"].tolist(), str(frame.index[-1])) == ([5, 7, 6], last)


def test_integer64_has_its_own_gap(read):
    assert_array_equal(read(rds(integer64(2**40, -(2**63), 0)), "a.rds")["y"], [2**40, np.nan, 0])


def test_a_dated_matrix_keeps_its_names_and_its_gap(read):
    index = numbers(18262, 18263, 18266, class_=words("Date"))
    shape = {"dim": integers(3, 2), "dimnames": items("254\n", words("low", "high"))}
    with pytest.warns(KalmanlibWarning, match="inserted 2"):
        frame = read(
            rds(numbers(1, 2, 3, 4, 5, 6, **shape, index=index, class_=words("zoo"))), "a.rds"
        )
    assert_array_equal(frame["high"], [4, 5, np.nan, np.nan, 6])


def test_a_factor_names_the_groups(read):
    shop = integers(2, 1, 2, levels=words("north", "south"), class_=words("factor"))
    frame = read(rds(data_frame(shop=shop, y=numbers(5, 7, 6))), "a.rds", by="shop")
    assert frame["y"].to_dict() == {("south", 1): 5, ("south", 2): 6, ("north", 1): 7}


def test_an_unknown_class_is_named(read):
    with pytest.warns(KalmanlibWarning, match="column 'y' has the R class 'bit'"):
        read(rds(data_frame(y=integers(5, 7, class_=words("bit")))), "a.rds")
    with pytest.raises(InputError, match="holds no data frame"):
        read(rds(items(words("a"), names=words("call"), class_=words("lm"))), "a.rds")


def test_other_objects_in_the_file_do_not_matter(read):
    function = "1027\n253\n254\n254\n"  # function() NULL
    content = rdata_file(f=function, note=words("hello"), when=DATES, series=zoo(DATES))
    assert read(content, "a.RData")["y"].tolist() == [5, 7, 6]
