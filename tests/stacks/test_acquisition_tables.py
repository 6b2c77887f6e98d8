from contextlib import suppress
from datetime import date

import pytest
from feedback_log import Log
from hypothesis import given
from hypothesis import strategies as st
from small_stacks import TABLE

import tomosar_plugin as ts
from tomosar_plugin.io.dates import dates_in_name, readings
from tomosar_plugin.io.tables import read_acquisitions
from tomosar_plugin.io.temperatures import read_temperatures

ROWS = [(date(2020, 1, 5), -40.5), (date(2020, 2, 16), 0), (date(2020, 3, 27), 75.25)]
DAYS = st.dates(date(1991, 1, 1), date(2060, 1, 1))


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def run(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return [(row.date, row.baseline_m) for row in read_acquisitions(path)]

    return run


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(read, encoding):
    assert read("Pile de Genève\r\n\r\n" + TABLE.replace("\n", "\r\n"), encoding) == ROWS


@pytest.mark.parametrize(
    "text",
    [
        "date,bperp\n,[cm]\n43835,-4050\n43877.0,0\n43917.25,\uff17525\nTotal,3475\n```",
        "| date | bperp |\n|---|--:|\n| 2020-01-05 | -40.5 |\n| 2020-02-16 | 0 |\n| 2020-03-27 | 75.25 |",
        "sep=;\nDate;B perp (m);\n05.01.2020;-40,5;\n;;\n16.02.2020;0;\n27.03.2020;75,25;\n",
        "# date   bperp [m]  btemp\n20200105  -40.5 -42\n# a note\n20200216 0.0 0\n20200327 +7.525e1 40",
        "Perp baseline\tAcquisition Date\r\u221240.5\t5 Jan 2020\r0\t16Feb2020\r75.25\tMar 27, 2020\r",
        '"DATE","Baseline_km"\n"1/5/2020","-0,0405"\n"2/16/2020","0"\n"3/27/2020","0,07525"\n',
        "date|baseline|bperp\n2020-01-05T05:12:01Z|9|-40.500\n2020/02/16 05:12|9|0\n2020.3.27|9|75.250\n",
    ],
)
def test_spellings(read, text):
    assert read(text) == ROWS


def test_a_heading_or_file_names_settle_the_order_of_day_and_month(read):
    assert read("date (mm/dd/yyyy),bperp\n01/02/2020,1")[0][0] == date(2020, 1, 2)
    assert read("file,date,bperp\n20200201.tif,01/02/2020,1")[0][0] == date(2020, 2, 1)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no columns"),
        ("file,date\na,2020-01-01", "no columns"),
        ("PK\x03\x04", "save it as CSV"),
        ("date,bperp,bperp_m\n2020-01-01,1,2", "2 columns for the baseline"),
        ("date,bperp\n01/02/2020,1", "Line 2 .* ambiguous: it may be 2020-01-02 or 2020-02-01"),
        ("date,bperp\n13/02/2020,1\n02/14/2020,2", "Line 3 .* '02/14/2020'"),
        ("date,bperp\n2020-02-30,1", "Line 2 .* '2020-02-30'"),
        ("date,bperp\n,1", "Line 2 .* the date ''"),
        ("date,bperp\n2020-01-01,1\n2020-01-02,nan", "Line 3 .* 'nan'"),
        ("date,bperp\n2020-01-01", "Line 2 .* the baseline ''"),
        ("date,bperp\n2020-01-01,40,5", "3 cells under 2 headings"),
        ("date;bperp\n2020-01-01;1,234\n2020-01-02;567", "comma is ambiguous"),
        ("date;bperp\n2020-01-01;1,5\n2020-01-02;2.5", "same decimal mark"),
    ],
)
def test_refusals(read, text, words):
    with pytest.raises(ts.InputError, match=words):
        read(text)


@given(
    st.lists(st.tuples(DAYS, st.integers(-(10**6), 10**6)), min_size=1, max_size=6),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), ("  ", ".")]),
    st.sampled_from(["%Y-%m-%d", "%Y%m%d", "%d.%m.%Y", "%d%b%Y", "%d-%b-%y", "%Y-%m-%dT%H:%M:%S"]),
)
def test_written_tables_read_back(read, rows, marks, spelling):
    cells = [(day.strftime(spelling), f"{mm / 1000:.3f}".replace(".", marks[1])) for day, mm in rows]
    text = "\n".join(map(marks[0].join, [("date", "bperp"), *cells]))
    assert read(text) == [(day, mm / 1000) for day, mm in rows]


@given(st.integers(0, len(TABLE)), st.text(max_size=6))
def test_a_damaged_table_is_read_or_refused(read, place, noise):
    with suppress(ts.InputError):
        assert all(isinstance(day, date) for day, _ in read(TABLE[:place] + noise + TABLE[place:]))


@given(DAYS, st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%y-%m-%d", "%d.%m.%y"]))
def test_the_true_date_is_always_among_the_readings(day, spelling):
    assert day in readings(day.strftime(spelling)).values()


@given(
    DAYS,
    st.sampled_from(["S1A_%Y%m%dT043402_011702.tif", "i_VV_slv12_%d%b%Y", "%Y-%m-%d.slc", "x%Y%m%d043402"]),
)
def test_dates_are_found_in_names(day, spelling):
    assert dates_in_name(day.strftime(spelling)) == [day]


@given(
    st.lists(st.tuples(DAYS, st.integers(-400, 450)), min_size=1, max_size=6, unique_by=lambda row: row[0]),
    st.sampled_from(
        [
            ("Temp C", 0, 1),
            ("T (°C)", 0, 1),
            ("air temperature [K]", 273.15, 1),
            ("Temperature in °F", 32, 1.8),
        ]
    ),
    st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]),
    st.randoms(use_true_random=False),
)
def test_temperatures_read_back_in_any_scale_and_order(tmp_path_factory, rows, scale, encoding, random):
    heading, freezing, step = scale
    lines = [f"{day};{tenths / 10 * step + freezing:.2f}".replace(".", ",") for day, tenths in rows]
    lines += ["1980-01-01;", ";"]
    random.shuffle(lines)
    path = tmp_path_factory.getbasetemp() / "weather.csv"
    path.write_bytes("\r\n".join(["Weather", f"DATE;{heading}", *lines]).encode(encoding))
    assert read_temperatures(path, [day for day, _ in rows]) == pytest.approx([t / 10 for _, t in rows])


@given(st.lists(st.tuples(DAYS, st.floats(-5000, 5000)), min_size=1, max_size=6))
def test_typed_cells_read_back_exactly(rows):
    table = ts.Table([["A title", None], ["Date", "Bperp"], *rows, [None, float("nan")]])
    assert [(row.date, row.baseline_m) for row in read_acquisitions(table)] == rows


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([["2020-01-05", 45]], "Line 2 .* ambiguous.* temperature_f"),
        ([["2020-01-05", "280 C"]], "Line 2 .* 280 degrees Celsius.* temperature_k"),
        ([["2020-01-05", 3], ["2020-01-05", 8]], "Line 3 .* one station"),
        ([["2020-01-06", 3]], "no temperature for 2020-01-05"),
        ([["2020-01-05", None]], "Line 2 .* the temperature ''"),
        ([["2020-01-05 06:00", 3], ["2020-01-05 18:00", 8]], "Line 3 .* a second one"),
        ([["2020-01-05", "3 °C"], ["2020-01-05", "37 °F"]], "one scale"),
    ],
)
def test_bad_temperatures_are_refused(rows, words):
    with pytest.raises(ts.InputError, match=words):
        read_temperatures(ts.Table([["date", "temperature"], *rows]), [date(2020, 1, 5)])


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ('"STATION","DATE","TEMP","DEWP"\n"1","2020-01-05","  23.0","20"', ""),
        ("latitude,timezone\n36.1,GMT\n\ntime,temperature_2m_mean (°C)\n2020-01-05,-5", ""),
        ("Station,Date,Temp,Dewp\n1,2020-01-05,23,20", ""),
        ("valid_time,t2m\n2020-01-05 14:00:00,268.15", ""),
        ("date,tavg,tmin,tmax\n2020-01-05,-5,-9,2", "taken as degrees Celsius"),
        (
            "time,temperature_2m (°C)\n"
            + "".join(f"2020-01-05T{h:02}:00,{h - 14}\n" for h in (0, 6, 12, 18)),
            "up to 9.0",
        ),
        (
            "date,hour,temp_c\n2020-01-05,3,\n"
            + "".join(f"2020-01-05,{h},{h - 14}\n" for h in (0, 6, 12, 18)),
            "mean",
        ),
    ],
)
def test_the_layouts_of_weather_services(tmp_path, text, warning):
    (path := tmp_path / "weather.csv").write_text(text, "utf-8")
    assert read_temperatures(path, [date(2020, 1, 5)], log := Log()) == pytest.approx([-5])
    assert [warning in found for found in log.warnings] == [True] * bool(warning)
