//! `tagwire check`, as a user runs it.

use std::io::ErrorKind;
use std::net::TcpListener;
use std::process::Command;

use crate::harness::{Folder, Outcome, Process, device, tagwire};

const LINE: &str = "[bus.line]\nserial = \"tty\"\n";

fn check(config: impl AsRef<[u8]>) -> Outcome {
    let folder = Folder::new();
    folder.write("tagwire.toml", config);
    folder.write(
        "map.csv",
        "name,address\n".to_owned() + &(0..100).map(|n| format!("r{n},{n}\n")).collect::<String>(),
    );
    folder.tagwire(&["check", "--config", "tagwire.toml"])
}

#[test]
fn the_example_is_valid_without_a_warning() {
    let outcome = Outcome::of(&mut tagwire(&[
        "check",
        "-c",
        concat!(env!("CARGO_MANIFEST_DIR"), "/config/tagwire.toml"),
    ]));
    assert_eq!(outcome.stderr, "");
    assert!(outcome.success().contains("is valid: 2 devices"));
}

#[test]
fn errors_come_with_file_line_cause_and_fix() {
    let outcome = check(format!(
        "{LINE}{}intervall = \"2s\"\n",
        device("pump", "line", "mps3000", 248)
    ));
    assert_eq!(outcome.stdout, "");
    assert_eq!(
        outcome.failure(),
        "error: tagwire.toml:6: device.pump: address 248 is not possible for mps3000 on this bus; use 1 to 247\n\
         error: tagwire.toml:7: device.pump: unknown key intervall; did you mean interval?\n"
    );
    let folder = Folder::new();
    assert!(
        folder
            .tagwire(&["check", "-c", "none.toml"])
            .failure()
            .contains("none.toml: cannot be read")
    );
    assert!(
        folder
            .tagwire(&["check", "-c", "/dev/zero"])
            .failure()
            .contains("is a device, not a regular file")
    );
    assert!(
        check(vec![b'#'; (16 << 20) + 1])
            .failure()
            .contains("larger than 16 MiB")
    );
}

#[test]
fn a_valid_file_shows_its_reads_and_opens_no_port() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let bus = format!("[bus.eth]\ntcp = \"{}\"\n", listener.local_addr().unwrap());
    let plan =
        check(bus + &device("meter", "eth", "map.csv", 1) + "interval = \"5s\"\noptions.max_words = 60").success();
    let rows: Vec<Vec<_>> = plan.lines().map(|row| row.split_whitespace().collect()).collect();
    let reads: Vec<_> = rows.iter().filter(|row| row.first() == Some(&"holding")).collect();
    assert_eq!(reads.len(), 2, "{plan}");
    assert_eq!(
        reads.iter().map(|row| row[3].parse::<usize>().unwrap()).sum::<usize>(),
        100,
        "{plan}"
    );
    assert!(
        reads.iter().all(|row| row[4].starts_with('5')) && plan.contains("load "),
        "{plan}"
    );
    assert_eq!(listener.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[test]
fn a_line_that_cannot_keep_up_is_a_warning() {
    // One read of 100 registers takes a quarter of a second at 9600 baud.
    let meters = |count: u8| {
        (1..=count)
            .map(|n| device(&format!("m{n}"), "line", "map.csv", n))
            .collect::<String>()
    };
    assert_eq!(check(LINE.to_owned() + &meters(3)).stderr, "");
    let outcome = check(LINE.to_owned() + &meters(8));
    assert!(
        outcome.stderr.contains("warning: bus line cannot keep up"),
        "{outcome:?}"
    );
    outcome.success();
}

#[test]
fn a_rack_is_offered_an_assembly_that_works() {
    let rack = format!("{LINE}{}", device("rack", "line", "mlc9000", 96));
    let plan = check(&rack).success();
    let suggestion = plan
        .lines()
        .find_map(|line| Some(&line[line.find("options.read_assembly = [")?..]))
        .expect(&plan);
    assert!(
        plan.contains("sensor break") && plan.contains("module 1 holding"),
        "{plan}"
    );
    let with_assembly = check(rack + suggestion).success();
    assert!(
        with_assembly.contains("holding 1536..") && !with_assembly.contains("read_assembly"),
        "{with_assembly}"
    );
}

#[test]
fn a_file_from_notepad_means_the_same() {
    let clean = format!(
        "# Kühlraum\n[bus.eth]\ntcp = \"192.0.2.1\"\n{}",
        device("meter", "eth", "map.csv", 1)
    );
    let windows = clean.replace('\n', "\r\n");
    let utf16: Vec<u8> = format!("\u{feff}{windows}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let ansi = encoding_rs::WINDOWS_1252.encode(&windows).0.into_owned();
    let expected = check(&clean).success();
    for saved in [
        format!("\u{feff}{windows}").into_bytes(),
        clean.replace('\n', "\r").into_bytes(),
        utf16,
        ansi,
    ] {
        assert_eq!(check(saved).success(), expected);
    }
}

#[test]
fn a_secret_may_be_a_systemd_credential() {
    let (folder, credentials) = (Folder::new(), Folder::new());
    credentials.write("operator", "a-secret-of-enough-length\n");
    for name in ["operator", "$CREDENTIALS_DIRECTORY/operator"] {
        let file = folder.write(
            "tagwire.toml",
            format!("[[http.token]]\nname = \"a\"\nsecret_file = \"{name}\""),
        );
        let mut command = tagwire(&["check"]);
        assert!(
            Outcome::of(command.env("TAGWIRE_CONFIG", file))
                .failure()
                .contains("secret_file cannot be read")
        );
        Outcome::of(command.env("CREDENTIALS_DIRECTORY", credentials.path())).success();
    }
}

#[test]
fn a_certificate_needs_its_own_key() {
    let folder = Folder::new();
    for name in ["a", "b"] {
        let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test";
        let args = format!("{request} -keyout {name}.key -out {name}.pem");
        Outcome::of(Command::new("openssl").args(args.split(' ')).current_dir(folder.path())).success();
    }
    let check = |key: &str| {
        folder.write("tagwire.toml", format!("[http]\ncert_file = \"a.pem\"\n{key}"));
        folder.tagwire(&["check", "-c", "tagwire.toml"])
    };
    check("key_file = \"a.key\"").success();
    assert!(check("key_file = \"b.key\"").failure().contains("its own key"));
    assert!(
        check("key_file = \"a.pem\"")
            .failure()
            .contains("holds no unencrypted key")
    );
    assert!(check("").failure().contains("key_file is missing"));
}

#[test]
fn what_the_simulator_prints_is_valid() {
    let on_ptys = [
        "mps3000",
        "mm453",
        "mpt91",
        "mpt91-modbus",
        "mrs01",
        "mlc9000",
        "modbus",
    ];
    for args in on_ptys
        .into_iter()
        .chain(["mlc9000 --tcp 0", "mrs01 --serial-server 0"])
    {
        let mut simulator = Process::spawn(tagwire(&["simulate"]).args(args.split(' ')));
        simulator.wait_for_line("Paste the lines above");
        simulator.signal(nix::sys::signal::Signal::SIGTERM);
        simulator.wait();
        let log = simulator.log();
        let (config, _) = log.split_once("Paste the lines above").unwrap();
        let map: Vec<_> = config
            .lines()
            .filter_map(|line| line.strip_prefix("# "))
            .skip(1)
            .collect();
        let folder = Folder::new();
        folder.write("tagwire.toml", config);
        folder.write("simulated.csv", map.join("\n"));
        let outcome = folder.tagwire(&["check", "--quiet", "-c", "tagwire.toml"]);
        assert_eq!(
            (outcome.code, &*outcome.stdout, &*outcome.stderr),
            (Some(0), "", ""),
            "{args}"
        );
    }
}
