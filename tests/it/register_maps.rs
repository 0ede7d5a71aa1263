//! Register maps and profiles in the encodings that people save them in.

use encoding_rs::{WINDOWS_1250, WINDOWS_1251, WINDOWS_1252};

use crate::harness::{Folder, Outcome, device};

const MAP: &str = include_str!("../../config/heat-meter.csv");

fn list(name: &str, content: impl AsRef<[u8]>, more: &[&str]) -> Outcome {
    let folder = Folder::new();
    folder.write(name, content);
    folder.tagwire(&[&["profiles", name], more].concat())
}

fn in_every_encoding(text: &str) -> Vec<Vec<u8>> {
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
    let windows = text.replace('\n', "\r\n");
    let marked = format!("\u{feff}{windows}");
    vec![
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        utf16(text, u16::to_be_bytes),
        WINDOWS_1252.encode(&windows).0.into_owned(),
        text.replace('\n', "\r").into_bytes(),
        marked.into_bytes(),
    ]
}

#[test]
fn every_encoding_gives_the_same_tags() {
    for (name, text) in [
        ("meter.CSV", MAP),
        ("own.toml", include_str!("../../config/profiles/mm453.toml")),
    ] {
        let clean = list(name, text, &[]).success();
        assert!(clean.contains("°C"), "{clean}");
        for saved in in_every_encoding(text) {
            assert_eq!(list(name, saved, &[]).success(), clean);
        }
    }
}

#[test]
fn a_code_page_is_named_or_warned_of() {
    let western = list("m.csv", WINDOWS_1252.encode(MAP).0, &[]);
    assert!(
        western.stderr.contains("warning: m.csv:2: the file is not Unicode"),
        "{western:?}"
    );

    let polish = WINDOWS_1250.encode("name;address\nPrzepływ;0").0;
    let named = list("m.csv", polish, &["--option", "encoding='windows-1250'"]);
    assert!(
        named.stdout.contains("przeplyw") && named.stderr.is_empty(),
        "{named:?}"
    );

    let folder = Folder::new();
    folder.write("m.csv", WINDOWS_1251.encode("name;address;unit\n\npower;0;кВт").0);
    let check = |more: &str| {
        folder.write(
            "t.toml",
            format!(
                "[bus.eth]\ntcp = \"192.0.2.1\"\n{}{more}",
                device("d", "eth", "m.csv", 1)
            ),
        );
        folder.tagwire(&["check", "-c", "t.toml"])
    };
    let warning = check("").stderr;
    assert!(
        warning.contains("m.csv:3: ") && warning.contains("options.encoding"),
        "{warning}"
    );
    assert_eq!(check("options.encoding = \"cp1251\"").stderr, "");
}

#[test]
fn a_code_page_that_is_plainly_not_western_is_recognised() {
    for (code_page, map) in [
        (
            WINDOWS_1250,
            "name;address;description\nČerpadlo;0;příští měření žíhání",
        ),
        (WINDOWS_1251, "Счётчик тепла\nname;address;unit\npower;0;кВт"),
        (WINDOWS_1252, "name;address;unit;description\nflow;0;m³/h;Þýðing á mæli"),
    ] {
        let saved = list("m.csv", code_page.encode(map).0, &[]);
        assert!(
            saved.stderr.contains(&format!("is read as {}", code_page.name())),
            "{saved:?}"
        );
        assert_eq!(saved.success(), list("m.csv", map, &[]).success());
    }
}

#[test]
fn what_is_not_text_is_refused() {
    assert!(
        list("m.csv", b"PK\x03\x04\x14\x00", &[])
            .failure()
            .contains("save it as CSV")
    );
    assert!(
        list("m.csv", b"name,address\na,0\n\0\0\0", &[])
            .failure()
            .contains("not text")
    );
    let damaged = list("m.csv", b"name,address,unit\na,0,\xB0C\nb,1,\xC2\xB0C", &[]).failure();
    assert!(damaged.contains("m.csv:2: this line is not valid UTF-8"), "{damaged}");
}

#[test]
fn an_error_in_a_shared_map_is_reported_once_with_its_row() {
    let folder = Folder::new();
    folder.write("maps/m.csv", "Meter\r\n\r\nname,address\r\na,0\r\n\r\nb,40001\r\n");
    let devices = device("d", "eth", "maps/m.csv", 1) + &device("e", "eth", "maps/m.csv", 2);
    folder.write("t.toml", format!("[bus.eth]\ntcp = \"192.0.2.1\"\n{devices}"));
    let refusal = folder.tagwire(&["check", "-c", "t.toml"]).failure();
    assert!(
        refusal.contains("maps/m.csv:6: address 40001 is ambiguous") && refusal.lines().count() == 1,
        "{refusal}"
    );
}

#[test]
fn what_may_not_be_meant_is_warned_of() {
    let outcome = list("m.csv", "name,address,gain\na,1\nb,2\nc,4\nTotal,7", &[]);
    assert!(
        outcome.stderr.contains("m.csv:1: these columns are ignored: gain"),
        "{outcome:?}"
    );
    assert!(
        outcome
            .stderr
            .contains("m.csv:5: this address is the sum of those above"),
        "{outcome:?}"
    );
    outcome.success();

    let outcome = list("m.csv", "name,address\n# pumps\n#1 Pump,1\nb,2", &[]);
    assert!(
        outcome.stderr.contains("m.csv:3: rows that start with # are left out"),
        "{outcome:?}"
    );
}
