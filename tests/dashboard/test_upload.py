"""A file is seen as it will be read, and goes where its user says, before anything is stored."""

import os
import re
import uuid

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from schatten import Sketch
from tests.support.browser import DROP, held, lose_the_reply, tile, until
from tests.support.streams import DAY, T

pytestmark = pytest.mark.slow


@pytest.fixture
def name(service, page):
    page.goto(service.url)
    expect(page.locator("#choose-file")).to_be_visible()
    return uuid.uuid4().hex


def stored(service, name):
    return {one["name"]: one["updates"] for one in service.client.matrices() if one["name"].startswith(name)}


def send(page):
    page.click("#upload-send")
    expect(page.locator("#upload")).to_have_count(0)


def test_a_name_that_is_taken_gives_a_choice(service, page, name):
    def upload(file, lines, way=None):
        page.evaluate(DROP, [file, "0,0,1\n" * lines])
        if way:
            page.check(f"[name=way][value={way}]")
        send(page)
        return stored(service, name)

    assert upload(f"{name}.csv", 1) == {name: 1}
    assert upload(f"{name}.csv", 2) == {name: 1, f"{name}-2": 2}
    assert upload(f"{name}.txt", 4, "add") == {name: 5, f"{name}-2": 2}
    assert upload(f"{name}.csv", 8, "replace") == {name: 8, f"{name}-2": 2}
    expect(tile(page, "Frobenius norm")).to_have_text("8")
    assert upload(f"{name}.2024.csv", 16)[f"{name}.2024"] == 16


def test_a_suggestion_changes_the_preview_and_stores_nothing(service, page, name):
    lines = [f"{month:02}/04/2024 10:00,ann,<i>bob</i>" for month in range(3, 9)]
    page.evaluate(DROP, [f"{name}.csv", "\n".join(["time,src,dst", *lines])])
    expect(page.locator("#upload .refusal")).to_be_in_viewport(ratio=1)
    expect(page.locator("#upload-send")).to_be_disabled()
    page.click(".suggestions >> text=the month comes first")
    expect(page.locator("#preview tbody tr").first.locator("td")).to_have_text(
        ["2024-03-04 10:00", "ann", "<i>bob</i>", "1"]
    )
    assert stored(service, name) == {}
    send(page)
    assert service.client.matrix(name).info()["keys"] == "text"
    expect(page.locator("#extent")).to_contain_text("All 6 windows")

    page.evaluate(DROP, [f"{name}.csv", "time,src,dst\n01/02/2024 10:00,ann,bob\n"])
    page.check("[name=way][value=add]")
    expect(page.locator("#preview td").first).to_have_text("2024-01-02 10:00")
    page.evaluate(DROP, [f"{name}.csv", ""])
    page.check("[name=way][value=replace]")
    expect(page.locator("#preview")).to_contain_text("0 updates")
    expect(page.locator("#upload-send")).to_be_disabled()


def test_a_header_and_an_expression_are_given_in_the_preview(service, page, name):
    page.evaluate(DROP, [f"{name}.csv", "follower,followee\nann,bob\ncy,dan\n"])
    page.click("#upload summary")
    page.select_option("#upload [name=header]", "true")
    expect(page.locator("#preview tbody tr")).to_have_count(2)
    page.fill("#upload [name=where]", "follower <> 'cy'")
    page.check("#upload [name=symmetric]")
    expect(page.locator("#preview")).to_contain_text("where leaves out 1 record")
    send(page)
    entries = service.client.matrix(name).entries()["entries"]
    assert {(one["row"], one["col"]) for one in entries} == {("ann", "bob"), ("bob", "ann")}


def test_lines_that_would_be_dropped_are_shown_before_they_are(service, page, name):
    lines = [f"{day:02}/04/2024 10:00,1,2" for day in range(1, 30)]
    page.evaluate(DROP, [f"{name}.csv", "\n".join(["time,src,dst", *lines])])
    expect(page.locator(".suggestions button")).to_contain_text(["the day comes first"])
    page.click("text=Read it in another way")
    page.fill("[name=time_format]", "%m/%d/%Y %H:%M")
    page.check("[name=skip_bad_lines]")
    expect(page.locator("#preview .refusal")).to_have_text("This leaves out 59% of the lines: 17 of 29.")
    expect(page.locator("#upload-send")).to_have_text("Create, without 59% of the lines")
    assert stored(service, name) == {}


def test_a_second_file_cannot_take_the_place_of_one_on_its_way(service, page, name):
    requests = held(page, lambda url: url.endswith(f"/v1/matrices/{name}?"))
    page.evaluate(DROP, [f"{name}.csv", "0,0,3\n"])
    page.click("#upload-send")
    until(page, lambda: requests)
    page.evaluate(DROP, ["second.csv", "0,0,4\n0,0,4\n"])
    expect(page.locator("#waiting")).to_have_text("Then second.csv.")
    page.unroute_all(behavior="ignoreErrors")
    expect(tile(page, "Frobenius norm")).to_have_text("3")
    expect(page.locator("#upload h2")).to_contain_text("second.csv")


def test_several_files_come_in_turn_and_those_left_out_are_named(service, page, name):
    for letters in ("abcd", "e"):
        page.evaluate(DROP, [part for letter in letters for part in (f"{name}-{letter}.csv", "0,0,1\n")])
    for letter, button in zip("abcd", ("send", "skip", "send", "cancel"), strict=True):
        expect(page.locator("#upload h2")).to_contain_text(f"{name}-{letter}.csv")
        page.click(f"#upload-{button}")
    expect(page.locator("#notice")).to_contain_text(f"Not added: {name}-d.csv, {name}-e.csv.")
    assert stored(service, name) == {f"{name}-a": 1, f"{name}-c": 1}


def test_a_large_file_has_progress_and_can_be_cancelled(service, page, name, tmp_path):
    def throttle(bytes_per_second):
        conditions = {"offline": False, "latency": 0, "downloadThroughput": -1, "uploadThroughput": bytes_per_second}
        tools.send("Network.emulateNetworkConditions", conditions)

    (path := tmp_path / f"{name}.csv").write_text("10,20,1\n" * 1_200_000)
    (tools := page.context.new_cdp_session(page)).send("Network.enable")
    page.set_input_files("#file", path)
    expect(page.locator("#preview")).to_contain_text("updates in the first part of the file")
    throttle(500_000)
    page.click("#upload-send")
    until(page, lambda: 0 < page.evaluate("document.querySelector('progress')?.value ?? 0") < 1)
    page.click("#upload-cancel")
    expect(page.locator("#upload .refusal")).to_contain_text("Cancelled")
    assert stored(service, name) == {}
    throttle(-1)
    send(page)
    assert stored(service, name) == {name: 1_200_000}


def test_a_bad_line_past_the_preview_keeps_the_matrix_that_was_to_be_replaced(service, page, name, tmp_path):
    service.client.create(name).update(0, 0)
    (path := tmp_path / f"{name}.csv").write_text("10,20,1\n" * 1_200_000 + "10,20,oops\n")
    page.set_input_files("#file", path)
    page.check("[name=way][value=replace]")
    page.click("#upload-send")
    expect(page.locator("#upload .refusal")).to_contain_text("line 1200001")
    assert stored(service, name) == {name: 1}


def time_out(route):
    route.fetch()
    route.fulfill(status=504, body="<html>Gateway Time-out</html>")


@pytest.mark.parametrize(
    ("way", "step", "fault"),
    [
        ("free", "create", lose_the_reply),
        ("free", "send", time_out),
        ("new", "send", lose_the_reply),
        ("new", "create", time_out),
        ("add", "send", time_out),
        ("replace", "send", lose_the_reply),
        ("replace", "swap", lose_the_reply),
        ("replace", "swap", lambda route: route.abort()),
    ],
)
def test_a_second_try_after_a_lost_reply_counts_the_file_once(service, page, name, way, step, fault):
    if way != "free":
        service.client.create(name).update(0, 0)
    pattern = {"create": re.compile(rf"/matrices/{name}[^/]*\?$"), "send": "**/updates?*", "swap": "**/replace/*"}[step]
    page.evaluate(DROP, [f"{name}.csv", "0,0,3\n1,1,4\n"])
    if way != "free":
        page.check(f"[name=way][value={way}]")
    expect(page.locator("#preview")).to_be_visible()
    page.route(pattern, fault, times=1)
    page.click("#upload-send")
    expect(page.locator("#doubt")).to_contain_text("It is not known whether")
    page.wait_for_timeout(1100)  # a poll now lists what the first try has made
    send(page)
    wanted = {"new": {name: 1, f"{name}-2": 2}, "add": {name: 3}}
    assert stored(service, name) == wanted.get(way, {name: 2})


def test_a_replacement_that_is_refused_or_given_up_leaves_the_old_matrix(service, page, name):
    service.client.create(name).update(0, 0)
    page.route("**/updates?*", lambda route: route.fulfill(status=507, json={"detail": "It is full."}), times=1)
    page.evaluate(DROP, [f"{name}.csv", "0,0,3\n1,1,4\n"])
    page.check("[name=way][value=replace]")
    page.click("#upload-send")
    expect(page.locator("#upload .refusal")).to_contain_text("It is full.")
    assert stored(service, name) == {name: 1}
    page.route("**/updates?*", lose_the_reply, times=1)
    page.click("#upload-send")
    expect(page.locator("#upload-send")).to_have_text("Try again")
    page.click("#upload-cancel")
    until(page, lambda: stored(service, name) == {name: 1})


def test_the_dialog_recovers_from_an_outage_and_a_request_that_hangs_can_be_cancelled(service, page, name):
    page.route("**/v1/**", lambda route: route.abort())
    page.evaluate(DROP, [f"{name}.csv", "0,0,3\n"])
    expect(page.locator("#upload .refusal")).to_contain_text("does not answer")
    page.unroute_all(behavior="ignoreErrors")
    expect(page.locator("#preview")).to_contain_text("1 update")
    requests = held(page, "**/v1/matrices/**")
    page.click("#upload-send")
    until(page, lambda: requests)
    page.click("#upload-cancel")
    expect(page.locator("#upload")).to_contain_text("Taking it back")
    page.click("#upload-cancel")
    expect(page.locator("#upload")).to_have_count(0)
    assert stored(service, name) == {}


def test_a_file_that_has_changed_since_its_preview_is_reported_as_that(service, page, name, tmp_path):
    (path := tmp_path / f"{name}.csv").write_text("0,0,3\n")
    page.set_input_files("#file", path)
    expect(page.locator("#preview")).to_be_visible()
    path.write_text("0,0,3\n1,1,4\n")
    os.utime(path, (T, T))
    page.click("#upload-send")
    expect(page.locator("#upload .refusal")).to_contain_text("it has changed or gone since it was chosen")
    assert stored(service, name) == {}


def test_the_preview_has_the_limits_of_the_upload_and_chooses_windows_within_them(service, page, name, tmp_path, rng):
    vectors = list(rng.normal(size=(400, 640)).astype(np.float32))
    pd.DataFrame({"vector": vectors, "time": T + 60 * np.arange(400)}).to_parquet(path := tmp_path / f"{name}.parquet")
    page.set_input_files("#file", path)
    expect(page.locator("#preview")).to_contain_text("in windows of 5m")
    page.fill("[name=window]", "1m")
    expect(page.locator("#upload .refusal")).to_contain_text("the rows span 400 windows")
    expect(page.locator("#upload-send")).to_be_disabled()
    page.fill("[name=window]", "")
    send(page)
    assert stored(service, name) == {name: 400}
    service.client.matrix(name).delete()


@pytest.mark.parametrize(("days", "window"), [(100, "12h"), (4000, "28d")])
def test_sparse_times_get_windows_that_they_fill(page, name, rng, days, window):
    times = T - rng.integers(0, days * DAY, 500)
    page.evaluate(DROP, [f"{name}.csv", "user,item,rating,time\n" + "".join(f"1,2,3,{time}\n" for time in times)])
    expect(page.locator("#preview")).to_contain_text(f"in windows of {window}")


@pytest.mark.parametrize("way", ["new", "add"])
@pytest.mark.parametrize(
    ("text", "reason", "field", "value"),
    [
        ("# Undirected graph\n1 2\n2 3\n", "each edge is listed once", "symmetric", True),
        ("src,dst\n" + "1,2\n" * 3000 + "ann,bob\n", "the keys are names", "keys", "text"),
    ],
    ids=["symmetric", "text keys"],
)
def test_an_offer_that_needs_another_spec_makes_a_matrix_with_it(service, page, name, way, text, reason, field, value):
    service.client.create(name)
    page.evaluate(DROP, [f"{name}.csv", text])
    page.check(f"[name=way][value={way}]")
    offer = page.locator(".suggestions button", has_text=reason)
    (offer.filter(has_text="in a new matrix") if way == "add" else offer).click()
    send(page)
    assert service.client.matrix(f"{name}-2").info()[field] == value


def test_a_matrixs_reading_is_shown_and_its_positions_apply_only_without_a_header(service, page, name):
    def add(text):
        page.evaluate(DROP, [f"{name}.csv", text])
        page.check("[name=way][value=add]")
        page.click("#upload summary")
        expect(page.locator("[name=time_format]")).to_have_value("%d/%m/%Y")

    reading = {"columns": "delta,row,col,time", "header": False, "time_format": "%d/%m/%Y"}
    matrix = service.client.create(name, window="1d", reading=reading)
    add("5,1,2,01/02/2024\n")
    expect(page.locator("#inherited")).to_contain_text("columns delta,row,col,time, time format %d/%m/%Y")
    send(page)
    add("src,dst,weight,time\n3,4,7,2024-02-02\n")
    page.fill("[name=time_format]", "")
    expect(page.locator("#set-aside")).to_contain_text("read by its header")
    send(page)
    assert [tuple(one.values()) for one in matrix.entries()["entries"]] == [(3, 4, 7), (1, 2, 5)]
    assert [window["start"][:10] for window in matrix.windows()] == ["2024-02-01", "2024-02-02"]


def test_positions_that_were_chosen_under_a_header_are_kept_as_its_names(service, page, name):
    page.evaluate(DROP, [f"{name}.csv", "src,dst,weight\n1,2,5\n"])
    page.click("#upload summary")
    page.fill("[name=columns]", "col,row,delta")
    expect(page.locator("#preview td")).to_have_text(["2", "1", "5"])
    send(page)
    page.evaluate(DROP, [f"{name}.csv", "weight,src,dst\n7,3,4\n"])
    page.check("[name=way][value=add]")
    send(page)
    assert [tuple(one.values()) for one in service.client.matrix(name).entries()["entries"]] == [(4, 3, 7), (2, 1, 5)]


def test_a_large_file_is_read_whole_if_it_may_span_too_many_windows(page, name, tmp_path):
    lines = (f"{n},{'0' * 60}1,{T + n}\n" for n in range(130_000))
    (path := tmp_path / f"{name}.csv").write_text("src,dst,time\n" + "".join(lines))
    page.set_input_files("#file", path)
    page.fill("[name=window]", "1s")
    expect(page.locator("#upload .refusal")).to_contain_text("past the limit of 100,000")


def test_cancelling_just_after_a_file_is_stored_goes_on_to_the_next(service, page, name):
    page.evaluate(DROP, [f"{name}-a.csv", "0,0,1\n", f"{name}-b.csv", "0,0,1\n"])
    held(page, "**/dashboard/overview*")
    page.click("#upload-send")
    expect(page.locator("#notice")).to_contain_text("added 1 update")
    page.keyboard.press("Escape")
    expect(page.locator("#upload h2")).to_contain_text(f"{name}-b.csv")


def test_a_replacement_that_is_cancelled_leaves_the_old_matrix(service, page, name):
    service.client.create(name).update(0, 0)
    requests = held(page, "**/updates?*")
    page.evaluate(DROP, [f"{name}.csv", "0,0,3\n1,1,4\n"])
    page.check("[name=way][value=replace]")
    page.click("#upload-send")
    until(page, lambda: requests)
    page.click("#upload-cancel")
    expect(page.locator("#upload .refusal")).to_contain_text("Cancelled")
    assert stored(service, name) == {name: 1}


@pytest.mark.usefixtures("name")
def test_a_file_name_is_not_rendered_as_html(page):
    page.evaluate(DROP, ["<img src=x>.csv", "0,0,3\n"])
    expect(page.locator("#upload h2")).to_contain_text("<img src=x>.csv")
    expect(page.locator("#upload img")).to_have_count(0)


def test_the_file_decides_the_windows_and_the_kind(service, page, name, tmp_path, rng):
    frame = pd.DataFrame({"src": "a", "dst": "b", "time": T + 60 * np.arange(4000)})
    frame.to_parquet(tmp_path / "a.parquet"), frame.to_csv(tmp_path / "b.csv.gz", index=False)
    frame[["src", "dst"]].to_feather(tmp_path / "c.arrow")
    (sketch := Sketch(size=16)).update(0, 0, 7)
    (tmp_path / f"{name}-d.sketch").write_bytes(sketch.to_bytes())
    np.save(tmp_path / f"{name}-e.npy", (rng.normal(size=(500, 4)) @ rng.normal(size=(4, 32))).astype(np.float32))
    for file, read in {
        "a.parquet": "in windows of 10m",
        "b.csv.gz": "in windows of 10m",
        "c.arrow": "no windows",
    }.items():
        page.set_input_files("#file", tmp_path / file)
        expect(page.locator("#upload h2")).to_contain_text(file)
        expect(page.locator("#preview")).to_contain_text(read)
    for file, answer, value in ((f"{name}-d.sketch", "Frobenius norm", "7"), (f"{name}-e.npy", "Rank", "4")):
        page.set_input_files("#file", tmp_path / file)
        expect(page.locator("#upload h2")).to_contain_text(file)
        send(page)
        expect(tile(page, answer)).to_have_text(value)
    assert service.client.matrix(f"{name}-e").info()["kind"] == "rows"
