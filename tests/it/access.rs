//! Tokens, the rules for web pages, and HTTPS.

use std::process::Command;

use serde_json::json;

use crate::harness::{Folder, Outcome, wait_until};
use crate::http::{Site, assert_problem, column};
use crate::stream::Stream;

const LIMIT: &str = "/api/v1/tags/tank/limit";
const READER: &str = "reader-0123456789abcdef";
const WRITER: &str = "writer-0123456789abcdef";

fn token(name: &str, secret: &str, role: &str) -> String {
    format!("[[http.token]]\nname = '{name}'\nsecret = '{secret}'\nrole = '{role}'\n")
}

/// Its requests carry the reader's token unless they have their own. `keys` go under `[http]`.
fn guarded(keys: &str) -> Site {
    let tokens = token("screen", READER, "read") + &token("operator", WRITER, "write");
    let mut site = Site::new(&format!("[http]\n{keys}\n{tokens}"));
    site.gateway.token = Some(READER.to_owned());
    site.run();
    site
}

#[test]
fn the_api_and_the_metrics_need_a_known_token() {
    let mut site = guarded("");
    site.gateway.token = None;
    for path in ["/healthz", "/readyz", "/openapi.yaml", "/"] {
        assert_eq!(site.gateway.get(path).status, 200, "{path}");
    }
    for path in [
        "/api/v1/tags",
        "/api/v1/stream",
        "/api/v1/nothing",
        "/metrics",
        "/api/v1/tags?token=x",
    ] {
        let reply = site.gateway.get(path);
        assert_problem(&reply, 401, "Authorization: Bearer");
        assert_eq!(reply.header("www-authenticate"), "Bearer");
    }
    let prefix = &WRITER[..16];
    for header in [
        format!("Bearer {prefix}"),
        format!("Bearer {WRITER}0"),
        format!("Basic {WRITER}"),
        WRITER.into(),
    ] {
        assert_eq!(
            site.gateway
                .request("PUT", LIMIT, &[("Authorization", &header)], Some("1"))
                .status,
            401
        );
    }
    let headers = [
        ("Authorization", &*format!("bearer {WRITER}")),
        ("Host", "plant.example"),
    ];
    assert_eq!(
        site.gateway.request("GET", "/api/v1/writes", &headers, None).json(),
        json!([])
    );
    assert!(!site.gateway.log().contains(prefix));
}

#[test]
fn a_reader_cannot_write_and_its_attempt_is_recorded() {
    let site = guarded("");
    assert_eq!(
        site.gateway.api("gateway")["caller"],
        json!({"name": "screen", "role": "read"})
    );
    assert_problem(&site.gateway.put(LIMIT, "1"), 403, "may only read");
    assert_problem(
        &site.gateway.request("DELETE", "/api/v1/writes/1", &[], None),
        403,
        "may only read",
    );
    assert_eq!(site.limit(), 20);
    site.gateway.request(
        "PUT",
        LIMIT,
        &[("Authorization", &format!("Bearer {WRITER}"))],
        Some("2"),
    );

    let writes = site.gateway.api("writes");
    assert_eq!(column(&writes, "source"), json!(["http:operator", "http:screen"]));
    assert_eq!(column(&writes, "state"), json!(["confirmed", "rejected"]));
    assert_eq!(column(&writes, "value"), json!([2, 1]));
}

#[test]
fn a_reload_withdraws_a_token_and_ends_its_streams() {
    let mut site = guarded("");
    let mut stream = Stream::open(&site.gateway, "stream");
    stream.wait_for("ready");
    site.gateway
        .reload(&format!("{}{}", site.config, token("operator", WRITER, "write")));
    stream.wait_for_end();
    assert_eq!(site.gateway.get("/api/v1/tags").status, 401);
    site.gateway.token = Some(WRITER.to_owned());
    assert_eq!(site.gateway.get("/api/v1/tags").status, 200);
}

#[test]
fn without_tokens_no_web_page_is_served() {
    let site = Site::start();
    for header in [
        ("Host", "plant.example"),
        ("Origin", "https://plant.example"),
        ("Origin", "null"),
    ] {
        for path in ["/", "/api/v1/tags", "/metrics"] {
            assert_problem(&site.gateway.request("GET", path, &[header], None), 403, header.0);
        }
        assert_problem(
            &site.gateway.request("PUT", LIMIT, &[header], Some("1")),
            403,
            "http.token",
        );
    }
    assert_eq!(site.limit(), 20);
    assert_eq!(
        column(&site.gateway.api("writes"), "state"),
        json!(["rejected", "rejected", "rejected"])
    );
    let own = [("Host", "localhost:8470"), ("Origin", "http://localhost:8470")];
    assert_eq!(site.gateway.request("PUT", LIMIT, &own, Some("1")).status, 200);
}

#[test]
fn only_listed_origins_may_call_from_a_page() {
    let mut site = guarded("cors_origins = ['https://hmi.example']");
    site.gateway.token = None;
    let preflight = |origin| {
        site.gateway.request(
            "OPTIONS",
            LIMIT,
            &[("Origin", origin), ("Access-Control-Request-Method", "PUT")],
            None,
        )
    };
    let allowed = preflight("https://hmi.example");
    assert_eq!(
        (allowed.status, allowed.header("access-control-allow-origin")),
        (200, "https://hmi.example")
    );
    assert!(allowed.header("access-control-allow-headers").contains("authorization"));
    assert_eq!(
        preflight("https://other.example").header("access-control-allow-origin"),
        ""
    );

    let refused = site
        .gateway
        .request("GET", LIMIT, &[("Origin", "https://hmi.example")], None);
    assert_eq!(
        (refused.status, refused.header("access-control-allow-origin")),
        (401, "https://hmi.example")
    );
}

fn make_certificate(folder: &Folder) {
    let arguments = "req -x509 -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj /CN=tagwire \
        -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem";
    Outcome::of(
        Command::new("openssl")
            .args(arguments.split_whitespace())
            .current_dir(folder.path()),
    )
    .success();
}

#[test]
fn https_serves_the_certificate_and_a_reload_renews_it() {
    let mut site = Site::new("[http]\ncert_file = 'cert.pem'\nkey_file = 'key.pem'");
    make_certificate(&site.gateway.folder);
    site.gateway.run();
    let curl = |url: &str| {
        let arguments = [
            "--silent",
            "--fail",
            "--noproxy",
            "*",
            "--cacert",
            "cert.pem",
            &format!("{url}/healthz"),
        ];
        Outcome::of(
            Command::new("curl")
                .args(arguments)
                .current_dir(site.gateway.folder.path()),
        )
        .code
            == Some(0)
    };
    let url = &site.gateway.url;
    assert!(url.starts_with("https://") && curl(url));
    assert!(!curl(&url.replace("https", "http")));

    make_certificate(&site.gateway.folder);
    assert!(!curl(url));
    site.gateway.signal(nix::sys::signal::Signal::SIGHUP);
    wait_until("the new certificate", || curl(url));
}
