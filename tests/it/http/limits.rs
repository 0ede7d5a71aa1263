//! Clients that are slow, many or greedy.

use super::{Site, connect, read_to_close};
use crate::harness::{Gateway, request, wait_until};

#[test]
fn a_request_that_never_ends_is_cut_off() {
    let site = Site::start();
    let silent = connect(&site.gateway, "");
    let half_a_head = connect(&site.gateway, "GET /healthz HTTP/1.1\r\nHost: local");
    let put = "PUT /api/v1/tags/tank/limit HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2\r\n\r\n5";
    let half_a_body = connect(&site.gateway, put);
    assert_eq!(site.gateway.get("/healthz").status, 200);
    assert_eq!([read_to_close(silent), read_to_close(half_a_head)], ["", ""]);
    assert!(read_to_close(half_a_body).starts_with("HTTP/1.1 408"));
    assert_eq!(site.limit(), 20);
}

#[test]
fn an_oversized_head_is_refused() {
    let gateway = Gateway::start("");
    let head = format!(
        "GET /healthz HTTP/1.1\r\nHost: localhost\r\nPadding: {}",
        "x".repeat(33 * 1024)
    );
    assert!(read_to_close(connect(&gateway, &head)).starts_with("HTTP/1.1 431"));

    for (size, status) in [(32 * 1024, 200), (32 * 1024 + 1, 431), (40_000, 431)] {
        let head = "GET /healthz HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nPadding: ";
        let head = format!("{head}{}\r\n\r\n", "x".repeat(size - head.len() - 4));
        let answer = read_to_close(connect(&gateway, &head));
        assert!(answer.starts_with(&format!("HTTP/1.1 {status}")), "{size}: {answer}");
    }
}

#[test]
fn connections_are_limited_and_their_places_come_back() {
    let gateway = Gateway::start("");
    let mut open = Vec::new();
    wait_until("the limit", || {
        open.extend((0..65).map(|_| connect(&gateway, "")));
        gateway.log().contains("512 HTTP connections are open")
    });
    drop(open);
    wait_until("a free place", || {
        request("GET", &format!("{}/healthz", gateway.url), &[], None).is_ok()
    });
}

#[test]
fn a_long_answer_that_nobody_reads_holds_nothing_up() {
    let rows: String = (0..20_000).map(|address| format!("r{address},{address}\n")).collect();
    let mut site = Site::new("[device.big]\nbus = 'net'\nprofile = 'big.csv'\naddress = 2\ntimeout = '50ms'");
    site.gateway.folder.write("big.csv", format!("name,address\n{rows}"));
    site.run();
    let _unread = connect(&site.gateway, "GET /api/v1/tags HTTP/1.1\r\nHost: localhost\r\n\r\n");
    site.set_level(11);
    assert_eq!(site.gateway.api("tags/big").as_array().unwrap().len(), 20_000);
    site.gateway.stop();
}
