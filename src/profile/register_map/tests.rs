use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::model::Protocol;

fn attempt(text: &str, options: &str) -> Result<Profile, Vec<String>> {
    let site = Site {
        options: options.parse().unwrap(),
        ..Site::default()
    };
    let cause = |error| match error {
        ProfileError::InProfile(error) => error.to_string(),
        ProfileError::InDevice { cause, .. } => cause,
    };
    read(&Source::new("m.csv", text), &site, &mut Vec::new()).map_err(|errors| errors.into_iter().map(cause).collect())
}

#[track_caller]
fn refused(text: &str, line: usize, words: &str) {
    let causes = attempt(text, "").expect_err(text);
    let is_it = |only: &str| only.starts_with(&format!("m.csv:{line}: ")) && only.contains(words);
    assert!(matches!(&causes[..], [only] if is_it(only)), "{text}\n{causes:#?}");
}

fn places(text: &str, options: &str) -> Vec<String> {
    attempt(text, options)
        .unwrap()
        .tags()
        .iter()
        .map(|tag| tag.wire().unwrap().span.to_string())
        .collect()
}

fn scale(text: &str) -> String {
    attempt(text, "").unwrap().tags()[0].cases[0].scale.unwrap().to_string()
}

#[test]
fn a_row_may_be_a_push_button_or_hazardous() {
    let header = "name,table,address,access,Write mode,hazardous\n";
    let map = attempt(
        &format!("{header}start,coil,0,rw,Once,yes\nlevel,holding,0,r,verified,no\n"),
        "",
    )
    .unwrap();
    let marks: Vec<_> = map
        .tags()
        .iter()
        .map(|tag| (tag.write_mode().name(), tag.hazardous()))
        .collect();
    assert_eq!(marks, [("once", true), ("verified", false)]);
    let press = crate::model::Value::Bool(true);
    assert!(
        !attempt(&format!("{header}b,coil,0,rw,once,\n"), "")
            .unwrap()
            .tag(0)
            .supersedes(&press, &press)
    );
    refused(&format!("{header}start,coil,0,r,once,\n"), 2, "make its access rw");
    refused(
        &format!("{header}start,coil,0,rw,twice,\n"),
        2,
        "write_mode \"twice\" is unknown",
    );
}

#[test]
fn a_spreadsheets_habits_change_nothing() {
    let meaning = |text: &str| format!("{:#?}", attempt(text, "").unwrap().tags());
    let clean = meaning(
        "name,table,address,type,order,scale,unit,access,min,max\nflow,input,0,f32,CDAB,,m³/h,,,\n\
         supply_temp,holding,16,i16,,0.1,°C,rw,-20.5,1200\npump.on,coil,3,bool,,,,,,\n",
    );
    for saved in [
        "sep=;\nHeat meter; rev. 2;;\n;;;\nName;Table;Address;Type;Order;Scale;Unit;Access;Min;Max\n\n\
         Flow;Input;0;REAL;cdab;1;m³/h;R;;\n;;;;;;;;;\n Supply Temp ;HOLDING;0x10;INT16;;0,1;°C;R/W;−20,5;1 200\n\
         Pump.On;Coil;3;BOOL;-;;;RO",
        "Page\tTag Name\tRegister\tData Type\tRegister Type\tByte order\tFactor\tUnits\tR/W\tMinimum\tMaximum\t\n\
         # a remark\n7\tFLOW\t0.0\tFloat32\tinput register\tCD AB\t\tm³/h\n\
         8\tsupply-temp\t10h\tint\t4x\tABCD\t1E-01\t°C\tread/write\t-20.50\t1,200.0\t\n9\tpump.on\t3\tbit\tcoils\n",
        "name, table, address, type, order, scale, unit, access, min, max, note\n\
         \"flow\", \"input\", 0, f32, CDAB,, m³/h,,,,\"two\nlines, here\"\n\
         supply_temp,,16,i16,,\"0,1\",°C,rw,\"-20,5\",1200,5\" pipe\npump.on,coil,3,bool,,,,,,,,,\n",
        "note, name, table, address, type, order, scale, unit, access, min, max\n\
         \"a \"\"b\"\", c\", flow, input, 0, f32, CDAB, , \"m³/h\" \n\
         \x20\"x, y\", supply_temp, , 16, i16, , \"0,1\", °C, rw,  \"-20,5\", 1200\n, pump.on, coil, 3, bool\n",
    ] {
        assert_eq!(meaning(saved), clean, "{saved}");
    }
}

#[test]
fn names_become_tag_names() {
    for (written, name) in [
        ("Supply Temp", "supply_temp"),
        ("Temp. (°C) #2", "temp_c_2"),
        ("Größe m³", "grosse_m3"),
        ("Zone1.Tempe\u{301}rature", "zone1.temperature"),
        ("cos φ", "cos_phi"),
    ] {
        assert_eq!(words::tag_name(written).as_deref(), Ok(name));
    }
    refused(
        "name,address\nSupply Temp,1\n\nsupply-temp,2",
        4,
        "\"Supply Temp\" on line 2 both become the tag supply_temp",
    );
    refused("name,address\na.b,1\na_b,2", 3, "rename one");
    refused("name,address\nТок 1,1", 2, "use a-z");
    refused("name,address\n%,1", 2, "cannot be made into a tag name");
}

#[test]
fn numbering_is_never_guessed() {
    refused(
        "name,address\na,0\nb,40001\nc,40002",
        3,
        "options.numbering = \"4xxxx\" if it means holding 0",
    );
    refused("name,table,address\na,input,30001", 2, "ambiguous");
    refused("name,address\na,400001", 2, "ambiguous");
    refused("name,address\na,65536", 2, "outside 0 to 65535");
    refused("name,address,type\na,65535,f32", 2, "outside 0 to 65534");
    refused("name;address\na;40.001", 2, "not a whole number");
    assert_eq!(
        places("name,table,address\na,,0x9C41\nb,holding,30001", ""),
        ["holding 40001", "holding 30001"]
    );
    assert_eq!(places("name,address\na,9999\nb,10000\nc,10001", "")[2], "holding 10001");
    assert_eq!(
        places("name,address\na,40001", "numbering = '0-based'"),
        ["holding 40001"]
    );
    assert_eq!(
        places("name,address\na,1\nb,65536", "numbering = '1-based'"),
        ["holding 0", "holding 65535"]
    );
    let prefixed = "name,address,table\na,40001\nb,30010\nc,10002\nd,00003\ne,4,coil\nf,465536";
    let wire = [
        "holding 0",
        "input 9",
        "discrete 1",
        "coil 2",
        "coil 3",
        "holding 65535",
    ];
    assert_eq!(places(prefixed, "numbering = '4xxxx'"), wire);
    for (row, numbering) in [
        ("a,0", "1-based"),
        ("a,40000", "4xxxx"),
        ("a,17", "4xxxx"),
        ("a,30001,holding", "4xxxx"),
    ] {
        assert!(
            attempt(
                &format!("name,address,table\n{row}"),
                &format!("numbering = '{numbering}'")
            )
            .is_err(),
            "{row}"
        );
    }
}

#[test]
fn a_mark_before_three_digits_follows_the_file() {
    assert_eq!(scale("name,address,scale\na,0,1.234"), "1.234");
    assert_eq!(scale("name;address;scale\na;0;1,234"), "1.234");
    assert_eq!(scale("name;address;scale\na;0;0.001"), "0.001");
    assert_eq!(scale("name;address;scale\na;0;1.234\nb;1;0.5"), "1.234");
    assert_eq!(scale("name;address;scale\na;0;1.234,5"), "1234.5");
    refused("name;address;scale\na;0;1.000", 2, "write 1000, or 1.0000 for decimals");
    refused("name,address,scale\na,0,\"1,000\"", 2, "thousands or decimals");
    refused(
        "name\taddress\tscale\na\t0\t0,5\nb\t1\t1.000",
        3,
        "thousands or decimals",
    );
    refused("name,address,scale\na,0,1.2.3", 2, "not a number");
    refused("name,address,scale\na,0,10%", 2, "not a number");
}

#[test]
fn nothing_is_dropped_or_shifted_in_silence() {
    refused("", 1, "no header row");
    refused("Title\nname,address\n", 2, "no row under the header");
    refused("name,address,scael\na,0,0.1", 1, "did you mean scale?");
    refused("name,address,unit,Unit\na,0,V,A", 1, "two columns");
    refused("name,address,scale,unit\na,0,2,5,V", 2, "more cells than the header");
    refused("name,address,scale,unit\na,0,2,5,", 2, "more cells than the header");
    refused("name,address,unit\na,0,\"V\nb,1,A\n", 2, "a quote opens here");
    refused("name,address\na,0\nb,", 3, "no address");
    refused("name,address,type\na,0,long", 2, "use one of u16, i16");
    refused("name,address,table,access\na,0,input,rw", 2, "make its access r");
    refused("name,address,table,type\na,0,coil,f32", 2, "make its type bool");
    refused("name,address,scale\na,0,0", 2, "scale 0");
    refused("name,address,min,max\na,0,2,1", 2, "above max");
    refused("name,address,bit\na,0,16", 2, "no bits 16");
    assert_eq!(
        attempt("name,address,type,order\na,x,y,z\nb,,u16", "")
            .unwrap_err()
            .len(),
        4
    );
    assert_eq!(
        attempt(&format!("name,address\n{}", "a,0\n".repeat(5000)), "")
            .unwrap_err()
            .len(),
        MAX_ERRORS
    );
    refused(
        &format!("name,address\n{}", "a,0\n".repeat(100_001)),
        100_002,
        "at most 100000 rows",
    );
}

#[test]
fn options_set_the_rules_of_reading_and_writing() {
    let map = "name,address\na,0";
    let profile = attempt(map, "max_gap = 3\nmax_words = 20\nmax_bits = 8\nwrite_function = 16").unwrap();
    assert_eq!(
        (profile.reads.max_gap, profile.reads.max_words, profile.reads.max_bits),
        (3, 20, 8)
    );
    assert_eq!(profile.protocol, Protocol::Modbus { function_6: false });
    assert_eq!(
        attempt(map, "").unwrap().protocol,
        Protocol::Modbus { function_6: true }
    );
    assert_eq!(
        attempt(map, "max_words = 126\nwrite_function = 5\nnumbering = 'x'\ngap = 1")
            .unwrap_err()
            .len(),
        4
    );
}

#[test]
fn the_first_rows_are_primary_unless_a_column_says_which() {
    let primary = |text: &str| Vec::from_iter(attempt(text, "").unwrap().tags().iter().map(|tag| tag.primary));
    let rows: String = (0..9).map(|n| format!("r{n},{n}\n")).collect();
    assert_eq!(
        primary(&format!("name,address\n{rows}")),
        [[true; 8].as_slice(), &[false]].concat()
    );
    assert_eq!(primary("name,address,primary\na,0,\nb,1,yes"), [false, true]);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_rows_give_tags_or_an_error(rows in "(([a-c]|[0-9]{1,6}|[-.\"é ]|0x|1e99|f64|coil|rw){0,3},){0,9}\n?") {
        match attempt(&format!("name,address,scale,offset,type,table,access,bit,min\n{rows}"), "") {
            Ok(profile) => prop_assert!(!profile.tags().is_empty()),
            Err(causes) => prop_assert!(!causes.is_empty()),
        }
    }
}
