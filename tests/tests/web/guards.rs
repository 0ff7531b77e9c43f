use std::fs;
use std::net::TcpListener;

use meterd_tests::{Gateway, Process, Signal, Simulator, free_port, http_get, wait_until};

use crate::site::{Site, heat_meter};

const LOCAL: &str = "Host: localhost";
/// `anyone:open:sesame` and `anyone:wrong`.
const RIGHT: &str = "Authorization: Basic YW55b25lOm9wZW46c2VzYW1l";
const WRONG: &str = "Authorization: Basic YW55b25lOndyb25n";

#[test]
fn on_loopback_only_its_own_names_are_answered() {
    let site = Site::start("");
    let status = |host: &str| site.send("GET /api/v1/status", &[&format!("Host: {host}")]).0;
    for host in ["localhost", "LOCALHOST:9000", "127.0.0.1:8080", "[::1]:8080"] {
        assert_eq!(status(host), 200, "{host}");
    }
    for host in ["other.test", "localhost.other.test", "127.0.0.1.other.test", ""] {
        assert_eq!(status(host), 403, "{host}");
    }
    assert_eq!(site.send("GET /", &[]).0, 403);
}

#[test]
fn a_password_guards_every_route_and_guessing_is_slowed() {
    let site = Site::start("password = 'open:sesame'");
    for path in
        ["/", "/main.js", "/healthz", "/metrics", "/api/v1/status", "/api/v1/devices/heat/csv"]
    {
        let (status, answer) = site.send(&format!("GET {path}"), &[LOCAL]);
        assert!(status == 401 && answer.contains("www-authenticate: Basic"), "{answer}");
        let (status, answer) = site.send(&format!("GET {path}"), &[LOCAL, RIGHT]);
        assert!(status == 200 && !answer.contains("sesame"), "{answer}");
    }
    assert_eq!(site.send("GET /", &[LOCAL, WRONG]).0, 401);
    wait_until("even the right password to be held off", || {
        site.send("GET /", &[LOCAL, WRONG]).0 == 429 && site.send("GET /", &[LOCAL, RIGHT]).0 == 429
    });
    wait_until("the pause to end", || site.send("GET /", &[LOCAL, RIGHT]).0 == 200);
    let log = site.collector.log();
    assert!(log.contains("a wrong password from 127.0.0.1") && !log.contains("sesame"));
}

#[test]
fn another_address_needs_a_password_or_leave_to_do_without() {
    let check =
        |more| Gateway::new(&format!("[web]\nlisten = '0.0.0.0:8080'\n{more}")).attempt("check");
    let (status, text) = check("");
    assert!(status == Some(2) && text.contains("allow_anonymous"), "{text}");
    assert_eq!(check("password = 'secret'").0, Some(0));
    assert_eq!(check("allow_anonymous = true").0, Some(0));
}

#[test]
fn the_page_is_read_only_under_a_strict_policy_and_spares_a_slow_link() {
    let site = Site::start("");
    for line in ["POST /", "PUT /api/v1/status", "DELETE /api/v1/devices/heat"] {
        assert_eq!(site.send(line, &[LOCAL]).0, 405, "{line}");
    }
    let (_, page) = site.send("GET /", &[LOCAL]);
    assert!(
        page.contains("content-security-policy: default-src 'none'") && !page.contains("unsafe")
    );
    let tag = page.lines().find_map(|line| line.strip_prefix("etag: ")).unwrap();
    assert_eq!(site.send("GET /", &[LOCAL, &format!("If-None-Match: {tag}")]).0, 304);
    let (_, packed) = site.send("GET /api/v1/devices/heat", &[LOCAL, "Accept-Encoding: br, gzip"]);
    assert!(packed.contains("content-encoding: gzip"));
}

#[test]
fn requests_that_are_too_large_or_too_many_are_refused_while_polls_go_on() {
    let site = Site::start("");
    assert_eq!(site.send(&format!("GET /?{}", "x".repeat(3000)), &[LOCAL]).0, 414);
    assert_eq!(site.send("GET /", &[LOCAL, &format!("Padding: {}", "x".repeat(40_000))]).0, 431);

    let mut idle = Vec::new();
    wait_until("a refusal", || {
        idle.extend((0..32).map(|_| site.connect()));
        site.send("GET /", &[LOCAL]).0 == 503
    });
    let polls = || site.gateway.records("status")[0]["devices"][0]["polls"].as_u64();
    let before = polls();
    wait_until("another poll", || polls() > before);
    drop(idle);
    wait_until("room again", || site.send("GET /", &[LOCAL]).0 == 200);
}

#[test]
fn a_taken_port_fails_the_start() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    let (status, text) = Gateway::new(&format!("[web]\nlisten = '{address}'")).attempt("run");
    assert_eq!(status, Some(1));
    assert!(
        text.contains(&format!("cannot listen on {address}")) && text.contains("[web]"),
        "{text}"
    );
}

fn reload(gateway: &Gateway, collector: &mut Process, from: &str, to: &str) {
    let file = gateway.path("collector.toml");
    fs::write(&file, fs::read_to_string(&file).unwrap().replace(from, to)).unwrap();
    collector.signal(Signal::HUP);
}

#[test]
fn a_reload_changes_the_page_but_never_loses_it_to_a_taken_port() {
    let mut site = Site::start("");
    let shows = |port: u16, path: &str, status, text: &str| {
        wait_until(&format!("{text} at {path}"), || {
            let answer = http_get(&format!("http://127.0.0.1:{port}{path}"), &[]);
            answer.is_some_and(|it| it.status == status && it.body.contains(text))
        });
    };
    let (old, new) = (site.port, free_port());
    reload(&site.gateway, &mut site.collector, "Gcal", "MWh");
    shows(old, "/api/v1/overview", 200, "MWh");

    let taken = TcpListener::bind(("127.0.0.1", new)).unwrap();
    reload(&site.gateway, &mut site.collector, &format!(":{old}'"), &format!(":{new}'"));
    shows(old, "/healthz", 503, "cannot listen");
    // Closing it would leave it to a child that another test is just starting.
    socket2::SockRef::from(&taken).shutdown(std::net::Shutdown::Both).unwrap();
    drop(taken);
    reload(&site.gateway, &mut site.collector, "[web]", "[web]\npassword = 'secret'");
    shows(new, "/", 401, "password");
    assert!(http_get(&site.url("/"), &[]).is_none());
}

#[test]
fn a_page_that_a_reload_adds_shows_the_frames_of_running_devices() {
    let (meter, port) = (Simulator::start("vkt9 --timezone Europe/Moscow"), free_port());
    let gateway = Gateway::new(&heat_meter(&meter.place, "'live'"));
    let mut collector = gateway.run();
    collector.wait_for_log("heat: online");
    let with_page = format!("[web]\nlisten = '127.0.0.1:{port}'\n[units]");
    reload(&gateway, &mut collector, "[units]", &with_page);
    wait_until("a received frame", || {
        let answer = http_get(&format!("http://127.0.0.1:{port}/api/v1/devices/heat"), &[]);
        answer.is_some_and(|it| it.body.contains(r#""direction":"received""#))
    });
}
