use super::*;

fn causes(text: &str) -> Vec<String> {
    let source = Source::new("f", text);
    source
        .toml_document()
        .err()
        .unwrap_or_default()
        .iter()
        .map(ToString::to_string)
        .collect()
}

/// Valid, and too large for all errors to be collected. It has 30,000 lines.
fn large() -> String {
    (0..6000)
        .map(|n| format!("[[tag]] # [\nname = '[{n}'\n\nbits = [1.5,\n {{ a.b = 2 }}]\n"))
        .collect()
}

#[test]
fn a_large_file_is_read_whole() {
    let table: toml::Table = Source::new("f", large()).parse_toml().unwrap();
    assert!(large().len() > MAX_SIZE_FOR_ALL_ERRORS);
    assert_eq!(table["tag"].as_array().unwrap().len(), 6000);
}

#[test]
fn a_small_file_gets_all_its_errors_and_a_large_one_its_first() {
    assert_eq!(causes("= =\na = 1\n= =\n").len(), 2);
    for junk in ["= =\n", "x = y\n", "[a\n", "x = \"\\q\"\n"] {
        let causes = causes(&(large() + &junk.repeat(1000)));
        assert!(
            matches!(&causes[..], [only] if only.starts_with("f:30001: ")),
            "{junk}{causes:?}"
        );
    }
}

#[test]
fn what_would_fill_the_memory_is_refused_by_its_limit() {
    let deep: String = (0..7000).map(|n| format!("k{n}{} = 1\n", ".a".repeat(50))).collect();
    for (text, words) in [
        (deep, "more than 300000 tables"),
        ("[".repeat(2_100_000), "too long; is a bracket left open?"),
        (format!("[{}]", "k".repeat(2001)), "longer than 2000 bytes"),
    ] {
        assert!(causes(&text)[0].contains(words), "{:?}", causes(&text));
    }
}

#[test]
fn a_shared_start_of_dotted_keys_counts_once() {
    let group = "a.".repeat(50);
    assert!(precheck(&(0..7000).map(|n| format!("{group}k{n} = 1\n")).collect::<String>()).is_ok());
}
