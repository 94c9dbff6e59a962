//! Files and listings.

use std::os::unix::fs::symlink;

use super::*;

fn site(files: &[(&str, &[u8])]) -> (Host, Gateway) {
    let host = Host::new();
    host.ok("create site --kind folder");
    publish(&host, files);
    let gateway = Gateway::start(&host, "feeds = ['site']");
    (host, gateway)
}

#[test]
fn curl_takes_a_range_and_wget_resumes_and_copies_a_tree() {
    let large = random_bytes(1, 5_000_000);
    let names: Vec<_> = (0..1010).map(|n| format!("many/{n}")).collect();
    let mut files: Vec<(&str, &[u8])> = vec![("a b/large#1?.bin", &large), ("a b/é/empty", b"")];
    files.extend(names.iter().map(|name| (name.as_str(), name.as_bytes())));
    let (host, gateway) = site(&files);
    let url = gateway.url("/site/a%20b/large%231%3F.bin");

    assert!(
        client(&host, &format!("curl -sf -r 65000-3000000 {url}")) == large[65_000..=3_000_000]
    );
    // What is there already is not fetched again, so these zeros stay.
    fs::write(host.path("resumed"), [0; 1000]).unwrap();
    client(&host, &format!("wget -q -c -O resumed {url}"));
    assert!(fs::read(host.path("resumed")).unwrap() == [&[0; 1000], &large[1000..]].concat());

    client(&host, &format!("wget -q -r -np -nH -P copy {}", gateway.url("/site/")));
    for (path, content) in files {
        assert!(fs::read(host.path("copy/site").join(path)).unwrap() == content, "{path}");
    }
}

#[test]
fn validators_follow_the_content_through_versions() {
    let (host, gateway) = site(&[("index.html", b"first"), ("app.css", b"0123456789")]);
    let (page, style) = (gateway.get("/site/"), gateway.ask("HEAD", "/site/app.css", &[]));
    assert_eq!(
        (&page.body[..], page.header("content-type")),
        (&b"first"[..], "text/html; charset=utf-8")
    );
    assert_eq!((style.body.len(), style.header("content-length")), (0, "10"));
    assert_eq!(gateway.get("/site?at=1").header("location"), "./site/?at=1");

    publish(&host, &[("index.html", b"second")]);
    assert_eq!([gateway.text("/site/"), gateway.text("/site/?at=1")], ["second", "first"]);
    let (old, same, date) =
        (page.header("etag"), style.header("etag"), style.header("last-modified"));
    for (path, headers, status) in [
        ("/site/", vec![format!("If-None-Match: {old}")], 200),
        ("/site/", vec![format!("If-Match: {old}")], 412),
        ("/site/", vec![format!("If-Range: {old}"), "Range: bytes=1-".into()], 200),
        ("/site/app.css", vec![format!("If-None-Match: {old}, W/{same}")], 304),
        ("/site/app.css", vec![format!("If-Modified-Since: {date}")], 304),
        ("/site/app.css", vec![format!("If-Range: {same}"), "Range: bytes=1-".into()], 206),
        ("/site/app.css", vec![format!("If-Range: {date}"), "Range: bytes=1-".into()], 206),
        ("/site/app.css", vec!["Range: bytes=10-".into()], 416),
        ("/site/app.css/", vec![], 404),
        ("/site/?at=3", vec![], 404),
        ("/site/?at=x", vec![], 400),
    ] {
        let headers: Vec<_> = headers.iter().map(String::as_str).collect();
        assert_eq!(gateway.ask("GET", path, &headers).status, status, "{path} {headers:?}");
    }
    assert_eq!(gateway.ask("PUT", "/site/app.css", &[]).status, 405);
    assert_eq!(gateway.pages("/site/", "limit=1"), [["app.css"], ["index.html"]]);
    host.ok("retain site --versions 1");
    eventually("version 1 is pruned", || gateway.get("/site/?at=1").status == 410);
}

#[test]
fn no_path_or_symlink_leads_out_of_the_feed() {
    let (host, gateway) = site(&[("docs/page", b"inside"), ("<b>\r\nX: y\"/file", b"")]);
    fs::write(host.path("outside"), "outside").unwrap();
    let absolute = host.path("outside").display().to_string();
    let links = [("latest", "docs"), ("docs/same", "../latest/page"), ("loop", "loop")];
    let escapes = [("up", "../outside"), ("absolute", &absolute), ("around", "../dir/docs/page")];
    for (name, target) in links.into_iter().chain(escapes) {
        symlink(target, host.path("dir").join(name)).unwrap();
    }
    publish(&host, &[]);

    assert_eq!([gateway.text("/site/latest/page"), gateway.text("/site/docs/same")], ["inside"; 2]);
    for path in ["up", "absolute", "around", "loop", "../outside", "%2e%2e/outside", "docs/%00"] {
        assert!(matches!(gateway.get(&format!("/site/{path}")).status, 400 | 404), "{path}");
    }
    let hostile = "%3Cb%3E%0D%0AX%3A%20y%22";
    assert_eq!(
        gateway.get(&format!("/site/{hostile}")).header("location"),
        format!("./{hostile}/")
    );
    for page in [gateway.text("/site/"), gateway.text(&format!("/site/{hostile}/"))] {
        assert!(page.contains("&lt;b&gt;") && !page.contains("<b>"));
    }
}

#[test]
fn only_the_feeds_of_the_current_config_are_served() {
    let host = Host::new();
    let key = host.text("create private");
    host.ok("create logs/app");
    host.append("logs/app", b"public");
    let gateway = Gateway::start(&host, &format!("feeds = ['logs/app', '{}']", &key[..8]));
    assert_eq!(gateway.text("/logs/app"), "public");
    for path in ["private", &key, &key[..8], "metrics", "logs"] {
        assert_eq!(gateway.get(&format!("/{path}")).status, 404, "{path}");
    }
    assert!(
        String::from_utf8(host.run("doctor", b"").stdout).unwrap().contains("no feed of that name")
    );
    host.fails("rename logs/app other", 1, "the config names this feed");

    host.configure("[gateway]\nlisten = '127.0.0.1:0'\nfeeds = ['private']");
    host.ok("config reload");
    assert_eq!([gateway.get("/logs/app").status, gateway.get("/private").status], [404, 200]);
    assert_eq!(gateway.pages("/", ""), [["private"]]);
}

#[test]
fn a_sparse_node_serves_an_encrypted_feed_that_is_larger_than_its_cap() {
    let (writer, front, large) = (Host::new(), Host::new(), random_bytes(1, 12 << 20));
    let writing = writer.daemon();
    writer.ok("create site --kind folder --encrypt");
    publish(&writer, &[("large", &large)]);
    let gateway = Gateway::start(&front, "feeds = ['site']");
    front
        .ok(&format!("subscribe {} --name site --sparse --wait", writer.text("link site --blind")));
    assert_eq!(gateway.get("/site/large").status, 403);
    front.ok(&format!("subscribe {} --sparse --max-size 4MiB", writer.text("link site")));

    let part = || gateway.ask("GET", "/site/large", &["Range: bytes=9000000-9000009"]).body;
    assert_eq!(part(), large[9_000_000..9_000_010]);
    assert!(front.json("info site")["held_blocks"].as_u64().unwrap() < 8);
    assert!(gateway.get("/site/large").body == large);
    assert_eq!(front.json("info site")["problem"], Value::Null);

    let peer = writing.stop();
    assert_eq!(part(), large[9_000_000..9_000_010]);
    let lacking = gateway.ask("GET", "/site/large", &["Range: bytes=7000000-7000009"]);
    assert_eq!(lacking.status, 503);
    assert!(!String::from_utf8(lacking.body).unwrap().contains(&peer));
}

#[test]
fn a_node_without_room_stores_nothing_for_lookups_and_listings() {
    let (writer, front) = (Host::new(), Host::new());
    let _writing = writer.daemon();
    writer.ok("create site --kind folder");
    for version in 1..=3 {
        publish(&writer, &[(&format!("dir/{version}"), b"content")]);
    }
    let gateway = Gateway::start(&front, "feeds = ['site']");
    let link = writer.text("link site");
    front.ok(&format!("subscribe {link} --name site --sparse --max-size 200KiB --wait"));
    assert_eq!(gateway.pages("/site/dir/", "at=2"), [["1", "2"]]);
    assert_eq!(gateway.text("/site/dir/3"), "content");
    assert_eq!(front.json("info site")["held_blocks"], 1);
}

#[test]
fn a_rotten_block_breaks_the_download_off() {
    let large = random_bytes(1, 3 << 20);
    let (host, gateway) = site(&[("large", &large)]);
    // The second read goes by what the first has seen.
    assert!(gateway.get("/site/large").body == large);
    flip_byte(&host.feed_file(host.json("info site")["key"].as_str().unwrap(), "data"), 2 << 20);
    let answer = gateway.get("/site/large");
    assert!(answer.body.len() < 2 << 20 && large.starts_with(&answer.body));
    gateway.daemon.wait_for_event("gateway request failed");
    assert!(gateway.daemon.get("/metrics").contains("feedmesh_gateway_failures_total 1\n"));
}
