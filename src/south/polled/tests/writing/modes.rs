//! Which values are sent again: write modes, push buttons and hazardous values.

use super::*;
use Fate::{ReplyLost, RequestLost};

const MAP: &str =
    "name,table,address,access,write_mode\nvalve,coil,0,rw,\nbutton,coil,1,rw,\nsetpoint,holding,0,rw,always\n";

#[test]
fn a_user_s_boolean_is_never_sent_again() {
    for (tag, fate, state) in [
        ("it/button", ReplyLost, Unknown),
        ("it/valve", RequestLost, Unknown),
        ("it/valve", ReplyLost, Confirmed),
    ] {
        let (mut bench, _) = with_file("plc.csv", MAP, "");
        doom_writes(&mut bench, &[fate]);
        assert_eq!(
            (bench.write(tag, "true").state, writes(&bench)),
            (state, 1),
            "{tag} {fate:?}"
        );
    }
}

#[test]
fn no_button_is_pressed_again_after_a_restart() {
    for keys in ["", "tag.button.write_mode = 'once'"] {
        let (mut bench, _) = with_file("plc.csv", MAP, keys);
        let id = bench.order_with("it/button", value("true"), |order| {
            order.attempts = 1;
            order.previous = Some(Value::Bool(false));
        });
        assert_eq!((bench.ending(id).state, writes(&bench)), (Unknown, 0), "{keys}");
    }
}

#[test]
fn a_built_in_boolean_is_sent_again() {
    let (mut bench, _) = alone(Mlc9000::new(96, &["Z4610"]), "mlc9000", "");
    bench.run(10.0);
    doom_writes(&mut bench, &[RequestLost]);
    assert_eq!(
        (bench.write("it/m1.loop1.enabled", "false").state, writes(&bench)),
        (Confirmed, 2)
    );
}

#[test]
fn each_write_of_a_tag_marked_once_is_one_frame() {
    let (mut bench, _) = with_file("plc.csv", MAP, "tag.button.write_mode = 'once'");
    assert_eq!(
        ["true", "true", "false"].map(|text| bench.write("it/button", text).state),
        [Acknowledged; 3]
    );
    doom_writes(&mut bench, &[RequestLost]);
    assert_eq!((bench.write("it/button", "true").state, writes(&bench)), (Unknown, 4));
}

#[test]
fn a_tag_marked_always_is_sent_although_equal() {
    let (mut bench, plc) = with_file("plc.csv", MAP, "");
    assert_eq!((bench.write("it/setpoint", "0").state, writes(&bench)), (Confirmed, 1));
    // The read-back cannot show that an equal value arrived, and a watchdog needs it to.
    doom_writes(&mut bench, &[RequestLost]);
    assert_eq!(bench.write("it/setpoint", "0").state, Confirmed);
    assert_eq!(plc.lock().plain.common.writes.count(), 2);
    doom_writes(&mut bench, &[RequestLost; 3]);
    assert_eq!(bench.write("it/setpoint", "0").state, Unknown);
}

#[test]
fn the_switch_to_manual_is_sent_once_and_the_return_is_ordinary() {
    let (mut bench, _) = alone(Mpt91::mect(1), "mpt91", "");
    bench.run(10.0);
    doom_writes(&mut bench, &[RequestLost]);
    assert_ends(&bench.write("it/control_mode", "manual"), Failed, "never sent twice");
    assert_eq!(
        (bench.write("it/control_mode", "manual").state, writes(&bench)),
        (Confirmed, 2)
    );
    doom_writes(&mut bench, &[RequestLost]);
    assert_eq!(
        (bench.write("it/control_mode", "auto").state, writes(&bench)),
        (Confirmed, 4)
    );
}

#[test]
fn an_urgent_value_does_not_overtake_an_older_one_for_its_tag() {
    let (mut bench, _) = alone(Mpt91::mect(1), "mpt91", "");
    bench.run(10.0);
    let ids = ["off", "manual"].map(|text| bench.order("it/control_mode", value(text)));
    assert_eq!(ids.map(|id| bench.ending(id).state), [Confirmed; 2]);
    assert_eq!(bench.history("it/control_mode"), ["auto", "off", "manual"]);
}

#[test]
fn no_bit_is_merged_into_a_word_that_means_no_value() {
    let profile = r#"tag = [
        { name = "word", address = 0, quality = [{ when = { raw = 0xFFFF }, is = "invalid" }] },
        { name = "flag", address = 0, bit = 0, access = "rw" },
    ]"#;
    let (mut bench, plc) = with_file("plc.toml", profile, "");
    plc.lock().plain.set_holding(0, &[0xFFFF]);
    assert_ends(&bench.write("it/flag", "false"), Expired, "a code for no value");
    let id = bench.order("it/flag", value("false"));
    bench.run(3.0);
    plc.lock().plain.set_holding(0, &[0x0011]);
    assert_eq!(bench.ending(id).state, Confirmed);
    assert_eq!(plc.lock().plain.common.written(Target::Register(0)), [16.0]);
}
