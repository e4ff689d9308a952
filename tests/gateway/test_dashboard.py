"""The dashboard in a real browser, in front of real processes."""

import http.server
import multiprocessing
import random
import re
import threading
from contextlib import ExitStack
from urllib.parse import quote

import pytest
from playwright.sync_api import expect

from benchmarks.scale.generate import Shape, generate
from benchmarks.scale.nodes import run_nodes
from protocol.limits import MIB
from tests.support.browser import PHONE, chromium, strict_page
from tests.support.cluster import wait_until
from tests.support.gateway import Gateway

MARKUP = "<img src=x onerror=alert(1)><script>alert(2)</script>"
ODD_NAMES = ["<img src=x onerror=alert(1)>", "50% #1?&=+ 'é\" 数据.txt", "%2e%2e", "back\\slash", "__proto__"]
POLL_SOONER = "const later = setTimeout; window.setTimeout = (f, ms) => later(f, ms === 2000 ? 200 : ms)"


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def visit(browser):
    """`visit(gateway, "/files/a", token)` gives a page that is signed in, by default as the admin."""
    with ExitStack() as stack:

        def visit(gateway, place="/", token=None, *, hurried=False, **options):
            page = stack.enter_context(strict_page(browser, **options))
            if hurried:
                page.add_init_script(POLL_SOONER)
            page.goto(gateway.url if token == "" else f"{gateway.url}/#token={token or gateway.token}")
            if token != "":
                expect(page.get_by_role("navigation")).to_be_visible()
                go(page, place)
            return page

        yield visit


def go(page, place):
    page.evaluate("place => { location.hash = place }", quote(place))
    page.locator(f'main[data-key="#{quote(place)}"]').wait_for()


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def answer(page, verb, text=None):
    dialog = page.get_by_role("dialog")
    if text is not None:
        dialog.get_by_role("textbox").fill(text)
    press(dialog, verb)


def choose(page, name, content):
    page.locator("#chooser").set_input_files({"name": name, "mimeType": "text/html", "buffer": content})


def download(page, button):
    with page.expect_download() as event:
        press(page, button)
    return event.value


def region(page, name):
    return page.get_by_role("region", name=name, exact=True)


def rows(page):
    return page.locator(".rows tbody th")


def buttons(page):
    return set(
        page.locator("main button:not(.blocks button)").evaluate_all(
            "all => all.map(b => b.title || b.innerText)"
        )
    )


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_signing_in_and_being_signed_out(gateway, visit):
    fs = gateway.cluster.fs
    token, page = fs.create_token("ana", "writer"), visit(gateway, token="", hurried=True)
    for wrong in ("nonsense", "größe"):
        page.get_by_label("Token").fill(wrong)
        press(page, "Sign in")
        expect(page.get_by_role("alert")).to_contain_text("token")
    page.get_by_label("Token").fill(f" {token[:40]} {token[40:]} ")
    press(page, "Sign in")
    expect(page.locator(".user")).to_have_text("anawriter")
    page.reload()
    expect(page.locator("h1")).to_have_text("Healthy")
    assert (page.context.cookies(), page.evaluate("localStorage.length")) == ([], 0)

    page.goto(f"{gateway.url}/#token={gateway.token}")
    answer(page, "Cancel")
    expect(page.locator(".user")).to_have_text("anawriter")
    assert "token" not in page.url

    press(page, "Sign out")
    page.get_by_label("Token").fill(token)
    assert page.evaluate("sessionStorage.length") == 0
    page.get_by_label("Stay signed in").check()
    press(page, "Sign in")
    expect(page.locator(".user")).to_be_visible()
    assert page.evaluate("localStorage.length") == 1
    fs.revoke_token("ana")
    expect(page.locator(".sign-in")).to_contain_text("revoked")
    assert page.evaluate("localStorage.length") == 0


def test_a_snapshot_is_browsed_and_offers_no_change(gateway, visit):
    fs = gateway.cluster.fs
    fs.write_bytes("/tides", b"high")
    fs.create_snapshot("/", "monday")
    fs.remove("/tides")
    page = visit(gateway, "/files/")
    press(page, "Snapshots")
    page.get_by_role("link", name="monday").click()
    expect(rows(page)).to_have_text(["tides"])
    assert buttons(page) == {"Download"}
    assert download(page, "Download tides").path().read_bytes() == b"high"


def test_a_file_is_uploaded_seen_renamed_deleted_and_restored(gateway, visit):
    fs, content = gateway.cluster.fs, random.Random(0).randbytes(2 * MIB + 5)
    page = visit(gateway, "/files/")
    press(page, "New directory")
    answer(page, "Create", "in")
    page.get_by_role("link", name="in", exact=True).click()
    expect(page.locator(".empty")).to_be_visible()
    choose(page, "a.bin", b"first")
    expect(rows(page)).to_have_text(["a.bin"])
    assert page.locator(".rows td .name").bounding_box()["height"] < 30  # The owner is on one line.
    assert page.locator(".rows td .name").evaluate("name => name.scrollWidth <= name.clientWidth")
    choose(page, "a.bin", b"unwanted")
    answer(page, "Skip")
    expect(page.locator(".progress")).to_have_count(0)
    assert fs.read_bytes("/in/a.bin") == b"first"
    choose(page, "a.bin", content)
    answer(page, "Replace")
    expect(page.locator(".rows")).to_contain_text("2.0 MiB")
    saved = download(page, "Download a.bin")
    assert (saved.suggested_filename, saved.path().read_bytes() == content) == ("a.bin", True)

    rows(page).get_by_role("link").click()
    expect(region(page, "Preview")).to_contain_text("not text")
    drawn = page.locator(".blocks i.good").evaluate_all(
        """copies => copies.map(copy => [
            [...document.querySelectorAll('.blocks thead button')]
                .filter(head => head.getBoundingClientRect().right <= copy.getBoundingClientRect().x).length,
            copy.closest('tr').querySelector('a').innerText,
        ])"""
    )
    held = [[block.number, copy.node] for block in fs.blocks("/in/a.bin") for copy in block.copies]
    assert sorted(drawn) == sorted(held) and len(held) == 6

    press(page, "Rename")
    answer(page, "Rename", "/nowhere/b.bin")
    expect(page.get_by_role("dialog")).to_contain_text("no such")
    answer(page, "Rename", "b.bin")
    expect(page.locator("h1")).to_have_text("Files/in/b.bin")
    press(page, "Delete")
    answer(page, "Delete")
    expect(page.locator(".empty")).to_be_visible()
    press(page, "Undo")
    press(page, "Delete b.bin")
    answer(page, "Delete")
    expect(rows(page)).to_have_count(0)

    fs.write_bytes("/in/b.bin", b"newer")
    page.get_by_role("link", name="Trash").click()
    press(page, "Restore")
    answer(page, "Restore", "c.bin")
    expect(page.locator(".empty")).to_have_text("The trash is empty.")
    assert [fs.read_bytes(f"/in/{name}") for name in fs.listdir("/in")] == [b"newer", content]


def test_a_dropped_folder_is_uploaded_with_all_that_is_in_it(gateway, visit, tmp_path):
    (tmp_path / "tree" / "empty").mkdir(parents=True)
    (tmp_path / "tree" / "leaf").write_bytes(b"leaf")
    (tmp_path / "nothing").touch()
    page = visit(gateway, "/files/")
    box = page.locator(".empty").bounding_box()
    data = {"items": [], "files": [f"{tmp_path}/tree", f"{tmp_path}/nothing"], "dragOperationsMask": 1}
    mouse = page.context.new_cdp_session(page)

    def drop():
        for kind in ("dragEnter", "dragOver", "drop"):
            mouse.send("Input.dispatchDragEvent", {"type": kind, "x": 600, "y": box["y"] + 9, "data": data})

    drop()
    expect(page.get_by_role("status")).to_have_text("Uploaded 2 files.")
    stored = {path: entry.size for path, entry in gateway.cluster.fs.walk()}
    assert stored == {"/nothing": 0, "/tree": 0, "/tree/empty": 0, "/tree/leaf": 4}
    for name in ("tree/leaf", "nothing"):
        (tmp_path / name).write_bytes(b"new")
    expect(rows(page)).to_have_count(2)  # A drop is lost if its target is replaced after the last move.
    drop()
    page.get_by_label("Do the same with the rest").check()
    answer(page, "Replace")
    wait_until(lambda: gateway.cluster.fs.usage().size == 6, "both files to be replaced")


def test_a_file_that_cannot_fit_is_never_sent(gateway, visit, tmp_path):
    with open(tmp_path / "huge", "wb") as file:
        file.truncate(7 << 30)
    page, methods = visit(gateway, "/files/"), set()
    page.on("request", lambda request: methods.add(request.method))
    page.locator("#chooser").set_input_files(tmp_path / "huge")
    expect(page.get_by_role("alert")).to_contain_text("huge was not uploaded: no space left")
    assert "PUT" not in methods


def test_names_and_contents_stay_text(gateway, visit):
    fs, page = gateway.cluster.fs, visit(gateway, "/files/", viewport=PHONE)
    for count, name in enumerate(ODD_NAMES, 1):
        choose(page, name, MARKUP.encode())
        expect(rows(page)).to_have_count(count)
    assert fs.listdir("/") == sorted(ODD_NAMES)
    for name in ODD_NAMES:
        page.get_by_role("link", name=name, exact=True).click()
        expect(page.locator("pre")).to_have_text(MARKUP)
        expect(page.locator("h1")).to_have_text(f"Files/{name}")
        assert page.locator("main img, main script").count() == 0
        page.go_back()
    assert download(page, f"Download {ODD_NAMES[0]}").path().read_text() == MARKUP

    fs.mkdir("/z")
    for name in ("evil\u202efdp.exe", "two\nlines", "w" * 250):
        fs.write_bytes(f"/z/{name}", b"x" * 5000)
    go(page, "/files/z")
    expect(rows(page)).to_have_text([r"evil\u{202e}fdp.exe", r"two\u{a}lines", "w" * 250])
    assert fits(page)
    rows(page).get_by_role("link").last.click()
    expect(page.locator("pre")).to_be_visible()
    assert fits(page)


def test_another_site_cannot_act_for_the_user_or_run_stored_html(gateway, visit):
    fs = gateway.cluster.fs
    fs.write_bytes("/page.html", b"<script>document.title = 'ran'</script>")
    tab = visit(gateway).context.new_page()
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), http.server.BaseHTTPRequestHandler) as site:
        threading.Thread(target=site.serve_forever, args=(0.01,), daemon=True).start()
        tab.goto(f"http://127.0.0.1:{site.server_port}/")
        site.shutdown()
    send = "([url, options]) => fetch(url, options).then(answer => answer.type, () => 'blocked')"
    options = {"method": "POST", "body": '{"path": "/page.html"}', "credentials": "include"}
    url, headers = f"{gateway.url}/api/remove", {"Authorization": f"Bearer {gateway.token}"}
    assert tab.evaluate(send, [url, {**options, "mode": "no-cors"}]) in ("opaque", "blocked")
    assert tab.evaluate(send, [url, {**options, "headers": headers}]) == "blocked"
    assert fs.exists("/page.html")

    with tab.expect_event("console", lambda line: "frame-ancestors" in line.text):
        tab.set_content(f'<iframe src="{gateway.url}/"></iframe>')
    with tab.expect_download():
        tab.evaluate("url => { location = url }", f"{gateway.url}/files/page.html?delegation={gateway.token}")
    assert tab.title() != "ran"


def test_each_role_sees_only_what_it_may_do(gateway, visit):
    fs = gateway.cluster.fs
    fs.mkdir(["/mine", "/theirs"])
    for path in ("/mine/kept", "/mine/gone"):
        fs.write_bytes(path, b"x")
    fs.remove("/mine/gone")
    places = {"/": ".node", "/nodes/Nodo1": ".facts", "/files/mine": ".rows", "/trash": ".rows"}

    def offered(token):
        page, found = visit(gateway, token=token), set()
        for place, sign in places.items():
            go(page, place)
            page.locator(sign).first.wait_for()
            found |= buttons(page)
        return page, found

    writing = {"Download", "Upload", "New directory", "Rename", "Delete", "Restore", "Empty the trash"}
    assert offered(fs.create_token("rita", "reader"))[1] == {"Download"}
    assert offered(fs.create_token("walt", "writer"))[1] == writing
    assert offered(None)[1] == writing | {"Rebalance", "Scrub all", "Scrub", "Drain"}
    page, found = offered(fs.create_token("cora", "admin", trees="/mine"))
    assert found == writing
    go(page, "/files/")
    expect(rows(page)).to_have_text(["mine"])
    assert "Upload" not in buttons(page)
    for name in ("rita", "walt", "cora"):
        fs.revoke_token(name)


def test_the_overview_follows_traffic_a_failure_its_repair_a_new_node_and_an_outage(make_cluster, visit):
    cluster = make_cluster(REPAIR_DELAY=3600, DAEMON_WAIT=0).boot()
    fs, page = cluster.fs, visit(Gateway(cluster), hurried=True)
    expect(page.locator("h1")).to_have_text("Healthy")
    fs.write_bytes("/data", bytes(6 * MIB))
    expect(page.locator(".chart .written .line")).to_have_attribute("d", re.compile(r" (?!100)\d"))
    expect(region(page, "Capacity")).to_contain_text("12.0 MiB files")
    used = 64 - cluster.node("Nodo2").free_blocks
    card = page.locator(".node", has_text="Nodo2")
    expect(card.get_by_role("img")).to_have_accessible_name(f"{used} of 64 slots taken")
    assert card.locator("path.shade4").get_attribute("d").count("M") == used > 0

    cluster.kill("Nodo2")
    expect(page.locator(".verdict")).to_contain_text("Nodo2 is down")
    expect(region(page, "Blocks at risk")).to_contain_text(f"{used} short of copies")
    go(page, "/files/data")
    expect(page.locator(".blocks i.down")).to_have_count(used)
    go(page, "/")
    press(page, "Repair now")
    expect(region(page, "Repair")).to_contain_text(f"{used} copies made")
    card.click()
    press(page, "Remove")
    answer(page, "Remove")
    expect(page.locator("h1")).to_have_text("Healthy")

    cluster.start_node("disk4")
    page.locator(".verdict").get_by_role("link", name="disk4").click()
    expect(page.locator(".problem")).to_have_text(
        "disk4 is unknown to this system; admit it with node add disk4"
    )
    press(page, "Admit")
    expect(page.locator("h1 .badge")).to_have_text("live")
    expect(page.locator(".slots")).to_have_accessible_name("0 of 64 slots taken")
    go(page, "/")

    cluster.kill("daemon")
    expect(page.locator("h1")).to_have_text("Out of reach")
    cluster.start_daemon()
    expect(page.locator("h1")).to_have_text("Healthy")


def test_a_hundred_nodes_and_long_lists_fit_a_phone(make_cluster, visit):
    cluster, shape = make_cluster(), Shape(files=250, directories=1, blocks_each=100)
    cluster.home.mkdir(mode=0o700)
    generate(str(cluster.metadata), shape)
    cluster.start_daemon()
    nodes = multiprocessing.get_context("spawn").Process(target=run_nodes, args=(str(cluster.home), shape))
    nodes.start()
    try:
        wait_until(
            lambda: sum(node.state == "live" for node in cluster.fs.status().nodes) == 100, "the nodes"
        )
        page = visit(Gateway(cluster), viewport=PHONE)
        # These nodes hold no content, and listen nowhere.
        page.route("**/api/preview", lambda route: route.fulfill(json={"text": "", "is_whole": True}))
        expect(page.locator(".node")).to_have_count(100)
        last = page.locator(".node").last
        last.scroll_into_view_if_needed()
        expect(last.get_by_role("img")).to_have_accessible_name("500 of 20,500 slots taken")
        assert fits(page)
        page.get_by_role("searchbox").fill("nodo42")
        expect(page.locator(".node h3")).to_have_text(["Nodo42"])
        page.locator(".node").click()
        page.locator(".slots rect").nth(6).click()
        expect(page.locator(".slots")).to_have_accessible_name("14 of 81 slots taken")
        assert fits(page)

        go(page, "/files/data/d0")
        expect(rows(page)).to_have_count(200)
        press(page, "Next")
        expect(rows(page)).to_have_text([f"part-{number:07d}.csv" for number in range(200, 250)])
        rows(page).get_by_role("link").first.click()
        expect(page.locator(".blocks tbody tr")).to_have_count(100)
        assert fits(page)
        press(page, "Next")
        expect(region(page, "Blocks")).to_contain_text("96 to 99 of 100")
        expect(page.locator(".blocks i")).to_have_count(8)
    finally:
        nodes.kill()
        nodes.join()
