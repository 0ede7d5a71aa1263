//! Passwords, TLS, access rules, and gateways that share a broker.

use std::process::Command;

use super::Site;
use crate::harness::mosquitto::Mosquitto;
use crate::harness::{Folder, Gateway, Outcome, free_port, wait_until};

fn run_in(folder: &Folder, command_line: &str) {
    let mut words = command_line.split_whitespace();
    Outcome::of(
        Command::new(words.next().unwrap())
            .args(words)
            .current_dir(folder.path()),
    )
    .success();
}

/// Makes `NAME.pem` and `NAME.key`: an authority, or a certificate for 127.0.0.1 that one has signed.
fn certify(folder: &Folder, name: &str, authority: Option<&str>) {
    let key = format!("-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout {name}.key");
    let signed = authority.map_or_else(String::new, |ca| {
        format!("-CA {ca}.pem -CAkey {ca}.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1")
    });
    run_in(
        folder,
        &format!("openssl req -x509 -days 2 -subj /CN={name} -out {name}.pem {key} {signed}"),
    );
}

/// A broker with a second, guarded listener, and that listener's port.
fn guarded(folder: Folder, settings: &str) -> (Mosquitto, u16) {
    let port = free_port();
    (
        Mosquitto::start_with(folder, &format!("listener {port} 127.0.0.1\n{settings}")),
        port,
    )
}

fn gateway(id: &str, url: &str, keys: &str) -> Gateway {
    Gateway::start(&format!("[gateway]\nid = \"{id}\"\n[mqtt]\nurl = \"{url}\"\n{keys}"))
}

#[test]
fn a_wrong_password_is_diagnosed_and_never_logged() {
    let folder = Folder::new();
    run_in(&folder, "mosquitto_passwd -c -b passwords gate right-secret");
    let (broker, port) = guarded(folder, "password_file passwords\n");
    let url = format!("mqtt://127.0.0.1:{port}");
    let wrong = gateway("a", &url, "username = \"gate\"\npassword = \"wrong-secret\"");
    wrong.wait_for_log("the broker refuses the login");
    assert!(!wrong.log().contains("wrong-secret"));

    let file = broker.folder.write("secret", "right-secret\n");
    let _right = gateway("b", &url, &format!("username = \"gate\"\npassword_file = {file:?}"));
    broker.watch().wait_for("tagwire/b/status", "online");
}

#[test]
fn tls_checks_the_broker_and_shows_a_client_certificate() {
    let folder = Folder::new();
    for (name, authority) in [
        ("ca", None),
        ("stranger", None),
        ("broker", Some("ca")),
        ("client", Some("ca")),
    ] {
        certify(&folder, name, authority);
    }
    let tls = "allow_anonymous true\ncafile ca.pem\ncertfile broker.pem\nkeyfile broker.key\n";
    let strict_port = free_port();
    let (broker, port) = guarded(
        folder,
        &format!("{tls}listener {strict_port} 127.0.0.1\n{tls}require_certificate true\n"),
    );
    let seen = broker.watch();
    let file = |key: &str, name: &str| format!("{key} = {:?}\n", broker.folder.path().join(name));
    let (trust, identity) = (
        file("ca_file", "ca.pem"),
        file("cert_file", "client.pem") + &file("key_file", "client.key"),
    );
    let url = |port| format!("mqtts://127.0.0.1:{port}");

    let _plain = gateway("plain", &url(port), &trust);
    seen.wait_for("tagwire/plain/status", "online");
    let mut known = gateway("known", &url(strict_port), &(trust.clone() + &identity));
    seen.wait_for("tagwire/known/status", "online");
    known.stop();
    seen.wait_for("tagwire/known/status", "offline");

    gateway("fooled", &url(port), &file("ca_file", "stranger.pem")).wait_for_log("check mqtt.ca_file");
    gateway("misnamed", &format!("mqtts://localhost:{port}"), &trust).wait_for_log("names the host");
    gateway("unknown", &url(strict_port), &trust).wait_for_log("cannot connect to the MQTT broker");
    gateway("bare", &format!("mqtt://127.0.0.1:{port}"), "").wait_for_log("check the scheme and port");
    seen.catch_up();
    assert_eq!(
        seen.messages()
            .iter()
            .filter(|message| message.payload == "online")
            .count(),
        2
    );
}

#[test]
fn the_example_access_rules_let_a_gateway_work_and_keep_a_dashboard_from_writing() {
    let folder = Folder::new();
    folder.write("acl", include_str!("../../../deploy/mosquitto/tagwire.acl"));
    folder.write("passwords", "plant1:x\nhomeassistant:x\ndashboard:x\n");
    run_in(&folder, "mosquitto_passwd -U passwords");
    let (broker, port) = guarded(folder, "password_file passwords\nacl_file acl\n");
    let seen = broker.watch();
    let mut site = Site::new("writes = true\nhome_assistant = true\nusername = \"plant1\"\npassword = \"x\"");
    let config = site
        .config
        .replace(&site.relay.url(), &format!("mqtt://127.0.0.1:{port}"));
    site.gateway
        .configure(&(config.replace("prefix = \"t\"", "") + "[gateway]\nid = \"plant1\"\n"));
    site.gateway.run();
    seen.wait_for("tagwire/plant1/m/status", "online");
    seen.wait_for_json("homeassistant/number/tagwire-plant1/m-r0/config", |_| true);

    for (user, value) in [("dashboard", "1"), ("homeassistant", "2")] {
        broker.publish_with(
            &["-p", &port.to_string(), "-u", user, "-P", "x"],
            "tagwire/plant1/m/r0/set",
            value,
        );
    }
    seen.wait_for_json("tagwire/plant1/m/r0/result", |record| {
        record["value"] == 2 && record["state"] == "confirmed"
    });
    assert_eq!(site.gateway.api("writes").as_array().unwrap().len(), 1);
}

#[test]
fn two_gateways_with_one_id_are_diagnosed_and_a_third_is_undisturbed() {
    let broker = Mosquitto::start();
    let seen = broker.watch();
    let [first, second, third] = ["twin", "twin", "other"].map(|id| gateway(id, &broker.url(), ""));
    for twin in [first, second].iter() {
        twin.wait_for_log("another gateway has the same id");
    }
    wait_until("the third", || seen.on("tagwire/other/status") == ["online"]);
    assert!(!third.log().contains("another gateway"));
}

#[test]
fn two_gateways_with_one_prefix_are_diagnosed() {
    let broker = Mosquitto::start();
    let first = gateway("a", &broker.url(), "prefix = \"site\"");
    broker.watch().wait_for("site/status", "online");
    let _second = gateway("b", &broker.url(), "prefix = \"site\"");
    first.wait_for_log("another gateway publishes on site/status");
}
