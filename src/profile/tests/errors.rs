//! Errors in users' profiles and options are reported with their line and cause.

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed};

use crate::model::source::Source;
use crate::profile::{Profile, ProfileError, Site, built_in};
use crate::south::instruments::DRIVERS;

/// One line for each error.
fn report(source: &Source, options: &str) -> String {
    let site = Site {
        options: options.parse().unwrap(),
        ..Site::default()
    };
    let line = |error| match error {
        ProfileError::InProfile(error) => error.to_string(),
        ProfileError::InDevice { key, cause } => format!("{}: {cause}", key.join(".")),
    };
    Profile::from_toml(source, &site, DRIVERS)
        .err()
        .into_iter()
        .flatten()
        .map(line)
        .collect::<Vec<_>>()
        .join("\n")
}

fn own(text: &str) -> Source {
    Source {
        name: "own.toml".to_owned(),
        text: text.to_owned(),
    }
}

#[track_caller]
fn assert_one(text: &str, line: usize, cause: &str) {
    let report = report(&own(text), "");
    let is_right = report.starts_with(&format!("own.toml:{line}: ")) && report.contains(cause);
    assert!(
        is_right && report.lines().count() == 1,
        "wanted {cause:?} on line {line}, got {report:?} for\n{text}"
    );
}

#[test]
fn an_error_in_a_tag_points_at_that_tag() {
    const START: &str =
        "repeat.ch = { from = 1, to = 4 }\n[[tag]]\nname = 'mode'\naddress = 1\nchoices = ['off', 'on']\n";
    for (keys, cause) in [
        ("address = 2", "a tag needs a name"),
        ("name = 'Supply Temp{ch}'; address = 2", "is not a valid tag name"),
        ("name = 'mode'; address = 2", "defined twice"),
        ("name = 'x'", "x: it needs an address"),
        ("name = 'x'; address = 65535; type = 'f32'", "outside 0 to 65534"),
        ("name = 'x{ch}'; address = 65533", "x4: address 65536"),
        ("name = 'x{chh}'; address = 2", "[repeat] has no chh; did you mean ch?"),
        ("name = 'x{ch}'; address = 2; stride = { chh = 2 }", "stride names chh"),
        ("name = 'x'; address = 2; like = 'level'", "there is no [shape.level]"),
        ("name = 'x'; address = 2; bit = 16", "no bits 16 to 16"),
        ("name = 'x'; address = 2; bit = 1; bits = [0, 3]", "not both"),
        (
            "name = 'x'; address = 2; type = 'f32'; bit = 1",
            "only a whole binary number has bits",
        ),
        ("name = 'x'; address = 2; type = 'u8'", "does not suit"),
        ("name = 'x'; code = 'SP'", "a Modbus tag has a table and an address"),
        ("name = 'x'; address = 2; scale = 0", "scale cannot be 0"),
        ("name = 'x'; address = 2; scale = '0.1'", "scale must be a number"),
        (
            "name = 'x'; address = 2; bit = 0; scale = 2",
            "only a number has a scale",
        ),
        (
            "name = 'x'; address = 2; alarm = true",
            "only a boolean can be an alarm",
        ),
        (
            "name = 'x'; address = 2; invert = true",
            "only a boolean can be inverted",
        ),
        (
            "name = 'x'; address = 2; write_mode = 'once'",
            "are for a value with access",
        ),
        (
            "name = 'x'; address = 2; access = 'rw'; hazardous_values = ['on']",
            "it is never on",
        ),
        (
            "name = 'x'; address = 2; hazardous = true",
            "only a tag that is written",
        ),
        (
            "name = 'x'; address = 2; table = 'input'; access = 'rw'",
            "cannot be written",
        ),
        (
            "name = 'x'; address = 2; access = 'rw'; min = 5; max = 4",
            "min 5 lies above max 4",
        ),
        (
            "name = 'x'; address = 2; access = 'rw'; step = -1",
            "step must be above 0",
        ),
        (
            "name = 'x'; address = 2; access = 'rw'; special = { off = 'no' }",
            "never no",
        ),
        (
            "name = 'x'; address = 2; access = 'rw'; bit = 0; stop_value = 0",
            "never 0",
        ),
        (
            "name = 'x{ch}'; address = 2; max = 'mod'",
            "there is no tag mod; did you mean mode?",
        ),
        ("name = 'x'; address = 2; max = 'mode'", "mode is not a number"),
        ("name = 'x'; address = 2; rules = [{ by = 1 }]", "exactly one of"),
        (
            "name = 'x'; address = 2; bits = [0, 0]; choices = ['a', 'b', 'c']",
            "holds only 0 to 1",
        ),
        ("name = 'x'; address = 2; choices = ['a', 'a']", "twice"),
        ("name = 'x'; address = 2; choices = ['Running']", "must be made of a-z"),
        (
            "name = 'x'; address = 2; case = [{ when = { mode = 'auto' }, scale = 2 }]",
            "mode is never auto",
        ),
        (
            "name = 'x'; address = 2; choices = ['a']; case = [{ except = ['b'] }]",
            "never b",
        ),
        (
            "name = 'x'; address = 2; quality = [{ when = { raw = 1 }, is = 'good' }]",
            "cannot make a tag good",
        ),
        ("name = 'x'; address = 2; when = { mode = 'on' }", "only on options"),
        ("name = 'x'; address = 2; divide_by = 'x'", "depends on itself"),
        (
            "name = 'x'; address = 2; access = 'rw'; target = 'mode'",
            "its target must be",
        ),
        ("name = 'x'; derived = true", "only the driver trip_log"),
        ("name = 'x'; kind = 'command'", "a command needs send"),
        (
            "name = 'x'; address = 2; send = [{ address = 2, value = 1 }]",
            "send needs kind",
        ),
        (
            "name = 'x'; kind = 'command'; send = [{ address = 2, value = 65536 }]",
            "fits its type",
        ),
        (
            "name = 'x'; kind = 'command'; send = [{ address = 2, value = 1 }]; cancels = ['start*']",
            "matches no tag",
        ),
    ] {
        assert_one(&format!("{START}[[tag]]\n{}", keys.replace("; ", "\n")), 6, cause);
    }
}

#[test]
fn an_error_in_a_key_or_a_table_points_at_its_line() {
    const TAG: &str = "[[tag]]\nname = 'x'\naddress = 7\n";
    for (rest, line, cause) in [
        ("sclae = 0.1", 4, "unknown key sclae; did you mean scale?"),
        ("type = 'float'", 4, "f32"),
        ("unit = °C", 4, "quoted"),
        ("address = 8", 4, "given twice"),
        ("[timing]\nspacing = '1 moon'", 5, "1 moon"),
        ("[profile]\nformats = ['7E1']", 4, "formats takes 8N1"),
        ("[profile]\naddresses = [0, 10]", 4, "within 1 to 255"),
        ("[registers]\nmax_words = 126", 4, "max_words must lie within 1 to 125"),
        ("[registers]\nwrite_function = 5", 4, "6 or 16"),
        ("[registers]\nreadable = [{ from = 9, to = 1 }]", 4, "backwards"),
        (
            "[registers]\nforbidden = [{ from = 1, to = 9 }]",
            1,
            "holding 7 is forbidden",
        ),
        (
            "[profile]\ndriver = 'mrs1'",
            5,
            "there is no driver \"mrs1\"; use one of trip_log, mrs01",
        ),
        ("[profile]\ndriver = 'mrs01'", 5, "needs the tag log.interval"),
        (
            "[[hint]]\ntext = 'locked'\nwhen = { lock = true }",
            4,
            "there is no tag lock",
        ),
    ] {
        assert_one(&format!("{TAG}{rest}"), line, cause);
    }
    assert_one("", 1, "there is no tag in it");
}

#[test]
fn every_faulty_tag_is_reported_up_to_fifty() {
    let tags = |count: usize| {
        own(&(0..count)
            .map(|n| format!("[[tag]]\nname = 'x{n}'\n"))
            .collect::<String>())
    };
    assert_eq!(
        report(&tags(2), ""),
        "own.toml:1: x0: it needs an address\nown.toml:3: x1: it needs an address"
    );
    assert_eq!(report(&tags(500), "").lines().count(), 50);
}

#[test]
fn repeats_and_nesting_have_limits() {
    let tag = |keys: &str| format!("[[tag]]\naddress = 0\n{keys}\n");
    let repeats = "[repeat]\na = { from = 0, to = 65535 }\nb = { from = 1, to = 4000 }";
    assert_one(&(tag("name = 'x{a}.{a}.{a}.{a}'") + repeats), 1, "past 100000 tags");
    assert_one(
        &(tag("name = 'x{b}'\naccess = 'rw'\nresets = ['y*', 'x*']") + repeats),
        1,
        "y* matches no tag",
    );
    assert_one(
        &(tag("name = 'x{b}'\naccess = 'rw'\nresets = ['x1']\ncancels = ['x*9']") + repeats),
        1,
        "too many tags",
    );
    assert_one(&tag(&format!("name = '{}'", "x".repeat(101))), 1, "up to 100");
    assert_one(
        &(tag("name = 'x'\nlike = 'a'") + "[shape.a]\nlike = 'b'\n[shape.b]\nlike = 'a'"),
        1,
        "4 deep",
    );
    let wide = |shape: &str| format!("like = [{}]\n", format!("'{shape}',").repeat(8));
    let shapes = format!(
        "[shape.a]\n{}[shape.b]\n{}[shape.c]\ncase = [{{ unit = 'V' }}]",
        wide("b"),
        wide("c")
    );
    assert_one(
        &(tag(&format!("name = 'x'\n{}", wide("a"))) + &shapes),
        1,
        "at most 100 entries",
    );
    let chain = (1..=16).map(|n| tag(&format!("name = 'x{n}'\ndivide_by = 'x{}'", n - 1)));
    assert_one(
        &(tag("name = 'x0'") + &chain.collect::<String>()),
        64,
        "too long a chain",
    );
    assert_one(
        &tag(&format!("name = 'x'\nmin = {}{}", "[".repeat(5000), "]".repeat(5000))),
        4,
        "recurs",
    );
}

#[test]
fn an_error_in_an_option_names_its_key() {
    for (profile, options, expected) in [
        (
            "mps3000",
            "cards = []",
            "options.cards: unknown option cards; this profile takes none",
        ),
        ("mm453", "card = []", "did you mean cards?"),
        ("mm453", "cards = 'pt100'", "a value of type list"),
        ("mm453", "cards = ['pt10']", "not \"pt10\""),
        (
            "mm453",
            "cards = ['tck', 'tck', 'tck', 'tck', 'tck', 'tck', 'tck']",
            "7 entries; the instrument takes at most 6",
        ),
        (
            "mrs01",
            "master_address = 127",
            "from 0 up to 126, not 127. The gateway's own address",
        ),
        (
            "mlc9000",
            "read_assembly = ['m2.loop1.pv']",
            "options.read_assembly: this rack has no tag m2.loop1.pv",
        ),
        ("mlc9000", "read_assembly = [['m1.loop1.pv']]", "is not a bit"),
        ("mlc9000", "read_assembly = ['m1.loop1.pv', 'm1.loop1.pv']", "twice"),
        (
            "mlc9000",
            "read_assembly = [[], [], [], [], [], [], [], [], []]",
            "8 of them bit words",
        ),
        ("mlc9000", "write_assembly = ['m1.loop1.pv']", "is read-only"),
        (
            "mlc9000",
            "read_assembly = ['']\nwrite_assembly = ['']\nwrite_assembly_start = 0x600",
            "lie clear",
        ),
        (
            "mlc9000",
            "linear = { 'm1.loop5' = { scale = 1 } }",
            "not a loop of this rack",
        ),
        ("mlc9000", "linear = { 'm1.loop1' = { scale = 0 } }", "a scale above 0"),
    ] {
        let report = report(&built_in(profile).unwrap(), options);
        assert!(
            report.starts_with("options.") && report.contains(expected),
            "{options}: {report}"
        );
    }
}

proptest! {
    #![proptest_config(Config { cases: 150, rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..Config::default() })]

    /// Editing errors: one line is lost, and another gets an odd value.
    #[test]
    fn a_mangled_profile_loads_or_says_where_it_is_wrong(
        name in prop::sample::select(&["mm453", "mpt91-modbus", "mrs01"][..]),
        lost: Index,
        changed: Index,
        odd in prop::sample::select(&["0", "-1", "255", "65535", "4294967295", "1e300", "1e-28", "''", "[]", "{}", "true", "'pv'"][..]),
    ) {
        let mut lines: Vec<_> = built_in(name).unwrap().text.lines().map(str::to_owned).collect();
        lines.remove(lost.index(lines.len()));
        let keys: Vec<_> = (0..lines.len()).filter(|at| lines[*at].contains(" = ") && !lines[*at].contains('[')).collect();
        let line = &mut lines[*changed.get(&keys)];
        *line = format!("{} = {odd}", line.split(' ').next().unwrap());
        for error in report(&own(&lines.join("\n")), "").lines() {
            prop_assert!(error.starts_with("own.toml:") || error.starts_with("options."), "{}", error);
        }
    }
}
