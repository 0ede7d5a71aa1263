//! Words of bits, and blank words, in a rack's write assembly.

use super::*;
use crate::sim::mlc9000::{CONTROL, place};

/// The word of bits is `manual` of these slots' first loops. The options say that it is that of slots 1 and 2.
fn rack_with_bits(slots: [u8; 2]) -> (Bench, sim::Shared<Mlc9000>) {
    let mut rack = Mlc9000::new(96, &["Z1200", "Z1200"]);
    rack.write_assembly = vec![Entry::Bits(slots.map(|slot| place(slot, CONTROL, 0, 0)).to_vec())];
    let keys =
        "options.modules = ['Z1200', 'Z1200']\noptions.write_assembly = [['m1.loop1.manual', 'm2.loop1.manual']]";
    let (mut bench, rack) = alone(rack, "mlc9000", keys);
    bench.run(15.0);
    (bench, rack)
}

fn in_manual(rack: &sim::Shared<Mlc9000>) -> [bool; 2] {
    [1, 2].map(|slot| rack.lock().word(place(slot, CONTROL, 0, 0)) & 1 == 1)
}

#[test]
fn a_bit_waits_while_its_word_is_blank_and_then_changes_no_other() {
    let (mut bench, rack) = rack_with_bits([1, 2]);
    assert_eq!(bench.write("it/m1.loop1.manual", "true").state, Confirmed);
    rack.lock().starting = true;
    assert_ends(&bench.write("it/m1.loop1.manual", "false"), Expired, "not ready");
    let id = bench.order("it/m1.loop1.manual", value("false"));
    bench.run(5.0);
    assert_eq!(writes(&bench), 1);
    rack.lock().starting = false;
    assert_eq!((bench.ending(id).state, in_manual(&rack)), (Confirmed, [false, false]));
    rack.lock().common.assert_no_violations();
}

#[test]
fn no_bit_is_written_while_another_member_s_module_is_away() {
    let (mut bench, rack) = rack_with_bits([1, 2]);
    assert_eq!(bench.write("it/m1.loop1.manual", "true").state, Confirmed);
    bench.fate = Box::new(|request| {
        if request.span.module == 2 {
            Fate::RequestLost
        } else {
            Fate::Normal
        }
    });
    assert_ends(
        &bench.write("it/m1.loop1.manual", "false"),
        Expired,
        "m2.loop1.manual, which shares the word",
    );
    assert_eq!((writes(&bench), in_manual(&rack)), (1, [true, false]));
}

#[test]
fn bits_that_are_listed_the_wrong_way_round_are_put_back() {
    for undo_fate in [Fate::Normal, Fate::RequestLost, Fate::ReplyLost] {
        let (mut bench, rack) = rack_with_bits([2, 1]);
        doom_writes(&mut bench, &[Fate::Normal, undo_fate]);
        assert_ends(
            &bench.write("it/m1.loop1.manual", "true"),
            Failed,
            "the word was put back",
        );
        let frames = if undo_fate == Fate::RequestLost { 3 } else { 2 };
        assert_eq!(
            (writes(&bench), in_manual(&rack)),
            (frames, [false, false]),
            "{undo_fate:?}"
        );
    }
}

#[test]
fn a_blank_word_is_no_wrong_list_and_may_be_a_real_value() {
    let mut rack = Mlc9000::new(96, &["Z4610"]);
    rack.write_assembly = vec![Entry::Word(setpoint(1, 1))];
    let (mut bench, rack) = alone(rack, "mlc9000", "options.write_assembly = ['m1.loop1.setpoint']");
    bench.run(10.0);
    rack.lock().starting = true;
    assert_ends(&bench.write("it/m1.loop1.setpoint", "100"), Expired, "not ready");
    rack.lock().starting = false;
    assert_eq!(
        ["-0.1", "100"].map(|text| bench.write("it/m1.loop1.setpoint", text).state),
        [Confirmed; 2]
    );
    assert_eq!(writes(&bench), 2);
}
