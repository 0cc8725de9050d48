"""Logs as their writers leave them. In each, ANN calls BOB at T, and CY calls DAN an hour and a half later."""

import gzip
import io
import json
import re
import zipfile
from datetime import UTC, date, datetime, time, timedelta, timezone

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from schatten_readers.decode.fixed_times import fixed_times
from schatten_readers.inputs import read_object
from schatten_readers.options import Options
from schatten_sketches.errors import InvalidInput
from schatten_sketches.spec import Spec
from schatten_sketches.timeline.times import time_of
from tests.support.reading import ipc, parquet, saved

ANN, BOB, CY, DAN = "192.0.2.1", "198.51.100.2", "192.0.2.3", "198.51.100.4"
T = 1_709_537_400  # 2024-03-04T07:30:00Z
MOMENTS = [datetime.fromtimestamp(T + 5400 * n, UTC) for n in (0, 1)]
CALLS = [(ANN, BOB, 1, T), (CY, DAN, 1, T + 5400)]
VISITS = [(ANN, "/a", 1, T), (CY, "/b", 1, T + 5400)]
TEXT = Spec(keys="text")


def log(form, repeats=1):
    """Format the two calls as lines of a log.

    `form` may use the addresses a and b, a path p, a count n, Unix time t, a datetime d, and that at +02:00 as z.
    """
    fields = zip((ANN, CY), (BOB, DAN), ("/a", "/b"), MOMENTS, strict=True)
    zone = timezone(timedelta(hours=2))
    lines = (form.format(a=a, b=b, p=p, n=7, t=int(d.timestamp()), d=d, z=d.astimezone(zone)) for a, b, p, d in fields)
    return "".join(line + "\n" for line in lines) * repeats


def read(data, spec=TEXT, notes=None, **options):
    if isinstance(data, str | bytes):
        data = io.BytesIO(data.encode() if isinstance(data, str) else data)
    found, options = [], Options(spec, timed=True, **options)
    for batch in read_object(data, options):
        columns = (
            batch.rows,
            batch.cols,
            batch.deltas,
            np.full(len(batch), None) if batch.times is None else batch.times,
        )
        found += zip(*(column.tolist() for column in columns), strict=True)
    if notes is not None:
        notes.append(options.notes.note)
    return found


def refusal(data, **options):
    with pytest.raises(InvalidInput) as caught:
        read(data, **options)
    return caught.value


ACCESS = '{a} - - [{z:%d/%b/%Y:%H:%M:%S %z}] "GET {p}?q=1 HTTP/1.1" 200 {n} "-" "A/1 (\\"b\\" c)"'
ECS = '{{"@timestamp":"{d:%FT%T}.123456789Z","source":{{"ip":"{a}","bytes":{n}}},"destination":{{"ip":"{b}"}}}}'
LOGS = {
    "combined": ("", ACCESS, VISITS),
    "with a virtual host": ("", "example.org:443 " + ACCESS, VISITS),
    "with a user of two words": ("", '{a} - Ann Lee [{d:%d/%b/%Y:%H:%M:%S %z}] "POST {p} HTTP/2.0" 304 -', VISITS),
    "through proxies": ("", ACCESS.replace("{a}", "{a}, 10.0.0.1,10.0.0.2"), VISITS),
    "through proxies, with a host": ("", ACCESS.replace("{a}", "example.org {a}, 10.0.0.1"), VISITS),
    "from syslog": ("", "{d:%b %d %T} web nginx[7]: " + ACCESS, VISITS),
    "from a pod": ("", "{d:%FT%TZ} stdout F " + ACCESS, VISITS),
    "a weight beside an object": ("", '{{"src":"{a}","dst":"{b}","t":{t},"m":{{}},"weight":1}}', CALLS),
    "from Compose": ("", "web-1  | " + ACCESS, VISITS),
    "W3C with stray quotes": ("#Fields: date time c-ip cs-uri-stem a b\n", '{d:%F %T} {a} {p} x "y', VISITS),
    "pairs after a time and a zone": ("", "{z:%F %T %z} src={a} dst={b} n={n}", CALLS),
    "pairs after a time in brackets": ("", "[{d:%Y/%m/%d %T}] src={a} dst={b} n={n}", CALLS),
    "pairs with a space in the time": ("", "time={d:%F %T} src={a} dst={b}", CALLS),
    "pairs within a value": ("", 'url=/x?a=1;src=evil size=5" ts={t} src={a} dst={b}', CALLS),
    "pairs with tabs": ("", "by=Ann Lee\tsrc={a}\tdst={b}\tts={d:%F %T}", CALLS),
    "keys beside minor fields": ("", '{{"row":"{a}","col":"{b}","t":{t},"meta":{{"src":"web","dst":"db"}}}}', CALLS),
    "Caddy behind a proxy": ("", '{{"ts":{t},"request":{{"remote_ip":"::1","client_ip":"{a}","uri":"{p}"}}}}', VISITS),
    "a date as its midnight": ("", '{{"src":"{a}","dst":"{b}","date":1709510400000,"time":"{d:%T}"}}', CALLS),
    "hours and minutes": ("date,hour,minute,src,dst,count\n", "{d:%F,%-H,%-M},{a},{b},1", CALLS),
    "a rate": ("Src IP,Dst IP,Timestamp,Flow Byts/s,Flow Pkts/s\n", "{a},{b},{t},7.5,2.5", CALLS),
    "W3C": ("#Version: 1.0\n#Fields: date time s-ip cs-uri-stem c-ip sc-bytes\n", "{d:%F %T} ::1 {p} {a} {n}", VISITS),
    "W3C with tabs": ("#Fields: date time c-ip cs(Host) cs-uri-stem\n", "{d:%F\t%T}\t{a}\tx.org\t{p}", VISITS),
    "a firewall's W3C": ("#Fields: date time action src-ip dst-ip size\n\n", "{d:%F %T} DROP {a} {b} {n}", CALLS),
    "pairs": ("", '<189>date={z:%F} time={z:%T} tz="+0200" msg="to dstip=x" srcip={a} dstip="{b}" count={n}', CALLS),
    "pairs after a time": ("", "{z:%FT%T%z} gate kernel: IN=eth0 OUT= SRC={a} DST={b} LEN={n}", CALLS),
    "pairs with commas": ("", "ts={t}, src={a}, dst={b}, note=two words", CALLS),
    "ECS": ("", ECS, CALLS),
    "Hubble": ("", '{{"flow":{{"time":"{d:%FT%TZ}",'
               '"ethernet":{{"source":"aa:bb:cc:00:00:01","destination":"aa:bb:cc:00:00:02"}},'
               '"IP":{{"source":"{a}","destination":"{b}"}},"source":{{"identity":{n}}}}}}}', CALLS),
    "Suricata": ("", '{{"timestamp":"{z:%FT%T.%f%z}","pcap_cnt":{n},'
                 '"src_ip":"{a}","dest_ip":"{b}","flow":{{"age":1}}}}', CALLS),
    "Caddy": ("", '{{"ts":{t}.5,"request":{{"remote_ip":"{a}","uri":"{p}"}},"size":{n},"status":200}}', VISITS),
    "a console consumer": ("", 'CreateTime:{t}000\tPartition:0\t{{"src":"{a}","dst":"{b}"}}', CALLS),
    "a container": ("", '{d:%FT%TZ} stdout F {{"src":"{a}","dst":"{b}","ts":{t}}}', CALLS),
    "JSON sequence": ("", '\x1e{{"src":"{a}","dst":"{b}","ts":{t}}}', CALLS),
    "nfdump": ("ts,te,da,sa,sp,ipkt,ibyt\n", "{d:%F %T},{d:%F %T},{b},{a},80,3,1", CALLS),
    "Argus": ("StartTime,Dur,SrcAddr,DstAddr,TotPkts,TotBytes\n", "{d:%Y/%m/%d %T.%f},1.5,{a},{b},3,1", CALLS),
    "a flow log": ("srcaddr dstaddr packets bytes start end\n", "{a} {b} 3 1 {t} {t}\n- - - - {t} {t}", CALLS),
    "Zeek": ("#separator \\x09\n#fields\tts\tid.orig_h\tid.resp_h\n", "{t}.1\t{a}\t{b}\n{t}.2\t-\t{b}", CALLS),
    "the weight first": ("bytes,dst,src,time\n", "1,{b},{a},{t}", CALLS),
    "rows wider than the header": ("time,src,dst,message\n", "{t},{a},{b},up, then down,again", CALLS),
    "an end that is not set": ("src,dst,time_end,time_start\n", "{a},{b},1970-01-01 00:00:00,{d:%F %T}", CALLS),
    "a clock with a zone": ("date,time,src,dst\n", "{z:%F,%T}+02:00,{a},{b}", CALLS),
    "a clock in UTC": ("src,dst,date,time,duration\n", "{a},{b},{d:%F,%T}Z,00:00:05", CALLS),
    "a clock of twelve hours": ("Date,Time,Src IP,Dst IP\n", "{d:%F,%-I:%M %p},{a},{b}", CALLS),
}  # fmt: skip


@pytest.mark.parametrize("repeats", [1, 400])  # a long one is read by pyarrow alone
@pytest.mark.parametrize("name", LOGS)
def test_a_log_is_read_with_no_options(name, repeats):
    header, form, expected = LOGS[name]
    assert read(header + log(form, repeats)) == expected * repeats


def test_quoted_cells_keep_their_spaces_whatever_the_keys():
    data = '"src","dst"\n' + '"host 1 east","host 2 west"\n' * 3
    assert read(data)[0][:2] == ("host 1 east", "host 2 west")
    assert [suggestion.options for suggestion in refusal(data, spec=Spec()).suggestions] == [{"keys": "text"}]


def test_a_dash_is_a_key_where_keys_are_not_addresses():
    assert read("row,col\na,-\n")[0][:2] == ("a", "-")


def test_an_access_log_names_its_other_fields_and_leaves_out_requests_with_no_path():
    odd = f'{ANN} - - [04/Mar/2024:07:30:00 +0000] "\\x16\\x03" 400 0 "-" "-"\n'
    data, notes = log(ACCESS) + odd + log(ACCESS).replace("200 7", "200 -"), []
    assert [row[2] for row in read(data, notes=notes, columns="row:client,col:path,delta:bytes")] == [7, 7, 0, 0]
    assert notes == ["left out 1 record with no value for the row or col"]


def test_a_half_written_line_of_an_access_log_is_a_bad_line():
    assert "line 3: it is not a line of an access log" in refusal(log(ACCESS) + log(ACCESS)[:50]).cause


def test_a_w3c_log_may_change_its_fields():
    first = "#Software: x\n#Fields: date time c-ip cs-uri-stem\n" + log("{d:%F %T} {a} {p}")
    second = "#Software: x\n#Fields: cs-uri-stem date time c-ip\n" + log("{p} {d:%F %T} {a}")
    assert read(first + second + second) == VISITS * 3


@pytest.mark.parametrize("repeats", [1, 400])
def test_other_records_among_nested_ones_are_bad_lines(repeats):
    data, notes = (log(ECS) + '{"message":"started"}\n{"source":"disk"}\n') * repeats, []
    assert re.match("<stream>: line 3", refusal(data).cause)
    assert read(data, notes=notes, skip_bad_lines=True) == CALLS * repeats
    assert f"skipped {2 * repeats} bad lines" in notes[0]


NESTED = [{"at": t, "e": {"who": a, "what": {"id": "wrong"}}, "e.what.id": b} for a, b, _, t in CALLS]
CONTAINERS = {
    "a list": lambda records: records,
    "JSON": json.dumps,
    "JSON Lines": lambda records: "".join(json.dumps(record) + "\n" for record in records),
    "Arrow": lambda records: ipc(pa.Table.from_pylist(records)),
    "Parquet": lambda records: parquet(pa.Table.from_pylist(records)),
    "pandas": pd.DataFrame,
}


@pytest.mark.parametrize("repeats", [1, 400])
@pytest.mark.parametrize("container", CONTAINERS)
def test_nested_records_are_read_from_every_container(container, repeats):
    assert read(CONTAINERS[container](NESTED * repeats), columns="row:e.who,col:e.what.id,time:at") == CALLS * repeats
    assert read(CONTAINERS[container](list(map(json.loads, log(ECS, repeats).splitlines())))) == CALLS * repeats


def test_a_single_json_object_is_one_record():
    assert read(json.dumps(json.loads(log(ECS).splitlines()[0]), indent=2)) == CALLS[:1]


def test_a_pattern_may_have_other_groups_and_parentheses():
    pattern = r"^(?P<time>\S+) [(]\((a|b)(?P<note>.)\)(?P<col>\d+) (?<row>\d+)( (?P<delta>\S+))$"
    assert read(f"{T} ((a!)2 1 0.5\n\n", spec=Spec(), pattern=pattern) == [(1, 2, 0.5, T)]
    assert "line 3: it does not match" in refusal(f"{T} ((a!)2 1 0.5\n\nother\n", pattern=pattern).cause


@pytest.mark.parametrize(("pattern", "cause"), [("(?P<row>.)", "one named col"), ("(?P<row>(?=a))(?P<col>.)", "RE2")])
def test_a_bad_pattern_is_refused(pattern, cause):
    with pytest.raises(InvalidInput, match=cause):
        Options(TEXT, pattern=pattern)


ATTRIBUTES = [
    {"key": key, "value": {"stringValue": host}} for key, host in (("source.ip", ANN), ("destination.ip", BOB))
]
RECORD = {"timeUnixNano": f"{T}000000000", "attributes": ATTRIBUTES}
PLAIN = {"src": ANN, "dst": BOB, "ts": T}


@pytest.mark.parametrize("indent", [None, 1])
@pytest.mark.parametrize(
    ("document", "name"),
    [
        ({"resourceLogs": [{"scopeLogs": [{"logRecords": [RECORD]}]}]}, "resourceLogs"),
        ({"took": 3, "hits": {"total": {"value": 1}, "hits": [{"_source": PLAIN}]}}, "hits.hits"),
    ],
)
def test_records_in_nested_lists_are_refused_with_the_name_of_the_list(document, name, indent):
    assert f"if the records lie in the list '{name}'" in refusal(json.dumps(document, indent=indent)).cause


@pytest.mark.parametrize(
    ("data", "options", "name"),
    [(b"Obj\x01\x04\x14avro", {}, "Avro"), (b"\x0a\x03abc", {"media_type": "application/x-protobuf"}, "Protobuf")],
)
def test_avro_and_protobuf_are_refused_by_name(data, options, name):
    assert f"this is {name}" in refusal(data, **options).cause


def workbook(rows, number_format=None):
    (book := openpyxl.Workbook()).active.append(["src", "dst", "date", "time"])
    for row in rows:
        book.active.append(row)
    data = saved(book.save)
    if number_format:  # a built-in format is only a number
        data = rewritten(data, lambda text: re.sub(rb'<xf numFmtId="164"', b'<xf numFmtId="%d"' % number_format, text))
    return data


def rewritten(data, change):
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(sink := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)))
    return sink.getvalue()


def strict(text):
    usual = rb"http://schemas.openxmlformats.org/(spreadsheetml|officeDocument|drawingml)/2006/"
    return re.sub(usual, rb"http://purl.oclc.org/ooxml/\1/", text)


KEYS = {"src": [ANN, CY], "dst": [BOB, DAN]}
DAYS, CLOCKS = [date(2024, 3, 4)] * 2, [time(7, 30), time(9)]
ROWS = list(zip(*KEYS.values(), DAYS, CLOCKS, strict=True))
TYPED = {
    "Parquet": parquet(pa.table(KEYS | {"date": DAYS, "time": CLOCKS})),
    "xlsx": workbook(ROWS),
    "xlsx with a Chinese date": workbook(ROWS, 31),
    "xlsx with a Japanese date": workbook(ROWS, 58),
    "Strict OOXML": rewritten(workbook(ROWS), strict),
    "pandas": pd.DataFrame(KEYS | {"date": pd.to_datetime(DAYS), "time": CLOCKS}),
    "pandas with durations": pd.DataFrame(KEYS | {"date": DAYS, "time": pd.to_timedelta(["7.5h", "9h"])}),
    "an index of times": pd.DataFrame(KEYS, index=pd.DatetimeIndex(MOMENTS)),
    "periods": pd.DataFrame(KEYS | {"time": pd.PeriodIndex(["2024-03-04 07:30", "2024-03-04 09:00"], freq="min")}),
}
TYPED["periods in Parquet"] = TYPED["periods"].to_parquet()


@pytest.mark.parametrize("name", TYPED)
def test_typed_date_and_time_columns_are_combined(name):
    assert read(TYPED[name]) == CALLS


@pytest.mark.parametrize("named", ["date", "time"])
def test_naming_either_of_a_date_and_its_clock_reads_both(named):
    assert read("date,time,a,b\n" + log("{d:%F,%T},{a},{b}"), columns=f"row:a,col:b,time:{named}") == CALLS


@pytest.mark.parametrize(
    "folders",
    ["dt=20240304/hour=07/minute=30", "year=2024/month=3/day=4/hour=7/minute=30", "date=2024-03-04/hr=7/minute=30"],
)
def test_folders_give_the_hour(folders, tmp_path):
    (tmp_path / folders).mkdir(parents=True)
    (path := tmp_path / folders / "part.parquet").write_bytes(parquet(pa.table(KEYS)))
    assert [row[3] for row in read(path)] == [T, T]


def test_an_int96_time_outside_the_range_of_nanoseconds_is_read():
    moment = datetime(1500, 1, 1, tzinfo=UTC)
    data = parquet(
        pa.table(KEYS | {"time": pa.array([moment] * 2, pa.timestamp("ms"))}), use_deprecated_int96_timestamps=True
    )
    assert read(data)[0][3] == moment.timestamp()


@pytest.mark.parametrize("fields", [["row", "col", "größe ✓"], ["row", "col", *(f"port{n}_id" for n in range(600))]])
@pytest.mark.filterwarnings("ignore:Stored array in format")
def test_an_npy_with_a_unicode_or_a_long_header_is_read(fields):
    data = saved(np.save, np.ones(1, [(name, "i8") for name in fields]))
    assert read(data, spec=Spec(), columns="row:row,col:col")[0][:3] == (1, 1, 1)


@pytest.mark.parametrize(
    ("text", "time_format", "expected"),
    [
        ("2024-03-04T07,5Z", None, T),
        ("2024-03-04T07:29,5+00:00", None, T - 30),
        ("2024-03-04 07:30:00", "%F %T", T),
        ("2024-03-04 08:30 CET", "%F %R %Z", T),
        ("2024 10", "%Y %W", T - 27_000),
        ("2024-W10", "%G-W%V", T - 27_000),
        ("45355.3125", "spreadsheet", T),
    ],
)
def test_each_time_format_gives_the_right_unix_time(text, time_format, expected):
    assert read(f'src,dst,time\n{ANN},{BOB},"{text}"\n', time_format=time_format)[0][3] == expected


def test_an_ambiguous_zone_abbreviation_is_refused():
    assert (
        "may mean several" in refusal(f"src,dst,time\n{ANN},{BOB},2024-03-04 13:00 IST\n", time_format="%F %R %Z").cause
    )


@given(st.datetimes(), st.integers(-1400, 1400), st.integers(0, 25), st.sampled_from("0139 :/Ja"))
def test_times_of_fixed_width_are_read_as_strptime_reads_them(moment, minutes, place, letter):
    form = "%d/%b/%Y:%H:%M:%S %z"
    text = moment.replace(tzinfo=timezone(timedelta(minutes=minutes))).strftime(form)
    texts = [text, text[:place] + letter + text[place + 1 :]]
    seconds, is_read = fixed_times(pa.array(texts), form)
    assert is_read[0] or moment.year < 1000
    assert all(time_of(one, form) == seconds[i] for i, one in enumerate(texts) if is_read[i] and moment.year < 9999)


@pytest.mark.parametrize(
    ("header", "cells", "expected"),
    [
        ("date", ["45355", "45356"], T - 27_000),
        ("time", ["45355.3125", "45355.5"], T),
        ("time", ["2024", "2025"], 1_704_067_200),
        ("time", ["2024-03-04 07.30", "2024-03-04 07.45"], T),
        ("time", ["03/04/2024 07:30"] * 9000 + ["03/13/2024 07:30"], T),
        ("time", ["04/03/2024 07:30"] * 9000 + ["13/03/2024 07:30"], T),
    ],
)
def test_an_unclear_time_is_refused_and_the_first_suggestion_is_right(header, cells, expected):
    data = gzip.compress(f"src,dst,{header}\n{''.join(f'{ANN},{BOB},{cell}{chr(10)}' for cell in cells)}".encode())
    assert read(data, **refusal(data).suggestions[0].options)[0][3] == expected


def test_skipping_is_neither_offered_nor_a_success_where_it_leaves_nothing():
    data = "src,dst,time\n" + log("{a},{b},soon")
    assert not refusal(data).suggestions
    assert "no line can be read" in refusal(data, skip_bad_lines=True).cause


@pytest.mark.parametrize(
    ("stray", "warning"),
    [
        ("0", "1970-01-01T00:00:00Z is implausibly early"),
        ("4000000000", "is in the future"),
        (str(T - 10**8), "far from the others"),
    ],
)
def test_a_stray_time_gets_a_warning_with_its_line(stray, warning):
    read("src,dst,time\n" + log("{a},{b},{t}", 5) + f"\n{ANN},{BOB},{stray}\n", notes=(notes := []))
    assert re.fullmatch(f"line 13: the time .*{warning}", notes[0])


def test_each_line_of_an_access_log_has_its_own_form():
    odd = [ACCESS.replace("{a}", sender) for sender in ("{a}, 10.0.0.1", "example.org:443 {a}", "\0\0{a}")]
    for usual in (ACCESS, odd[1]):
        assert read(log(usual, 400) + "".join(map(log, [ACCESS, *odd]))) == VISITS * 404


@pytest.mark.parametrize("form", [ECS, '{{"src":"{a}","dst":"{b}","t":{t}}}'])
def test_a_json_null_is_a_bad_line_at_any_position(form):
    lines = log(form, 12_000).splitlines(keepends=True)
    for at in (0, 2**20 // len(lines[0])):
        data = "".join([*lines[:at], "null\n", *lines[at:]])
        assert read(data, skip_bad_lines=True) == CALLS * 12_000


@pytest.mark.parametrize(
    "keys", [("user=1", "item=2"), ("YWJjZA==", "ZGVmZw=="), ("CN=a,OU=x,DC=y", "CN=b,OU=x,DC=y"), ("/a;z=3;q=4", "/b")]
)
def test_the_keys_of_a_table_may_have_equals_signs(keys):
    assert read("\t".join([*keys, "5\n"]) * 3) == [(*keys, 5, None)] * 3


def test_a_table_may_have_lines_of_an_access_log_in_a_cell():
    assert read("src,dst,t,w,line\n" + log('{a},{b},{t},1,{a} - - [{z:%d/%b/%Y:%T %z}] "GET /" 200 7')) == CALLS


def test_a_time_of_day_that_cannot_be_read_is_not_left_out():
    data = "date,time,src,dst\n" + log("{d:%F,%H%M%S},{a},{b}")
    assert "'time' is not a time of day" in refusal(data).cause
    assert read(data, select="src as row, dst as col, strptime(date || time, '%Y-%m-%d%H%M%S') as time") == CALLS


@pytest.mark.parametrize("count", [3, 1500, 60_000])
@pytest.mark.parametrize(("nested", "name"), [("", "amount"), ("", "bytes"), (',"m":{{}}', "weight")])
def test_a_weight_that_only_late_records_have_is_read(count, nested, name):
    data = log('{{"src":"{a}","dst":"{b}"' + nested + "}}", count) + json.dumps({"src": "a", "dst": "b", name: 9})
    assert [update[2] for update in read(data)] == [1] * 2 * count + [9]


def test_a_flow_log_that_begins_with_no_data_still_has_weights():
    data = "srcaddr dstaddr packets bytes start\n" + f"- - - - {T}\n" * 3000 + f"{ANN} {BOB} 3 900 {T}\n"
    assert read(data) == [(ANN, BOB, 900, T)]


@pytest.mark.parametrize("value", ["2024030407", "2024-03-04-07"])
def test_one_folder_gives_the_day_and_the_hour(value):
    assert read(parquet(pa.table(KEYS)), partition=(("dt", value),))[0][3] == T - 1800


def test_a_console_consumer_timestamp_is_not_read_as_a_key():
    assert "print.timestamp" in refusal(log("CreateTime:{t}000\t{a},{b},5")).cause
