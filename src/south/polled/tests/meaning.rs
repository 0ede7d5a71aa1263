//! A value is as fresh as all that it depends on: its scale, its flags, and for an alarm its cause.

use super::*;
use crate::model::{Space, Span};
use crate::sim::mlc9000::{Entry, input_type, place, pv, sensor_break, setpoint};
use crate::sim::{Mlc9000, Mps3000, Mpt91, PlainModbus, Shared, shared};
use crate::south::instruments::DRIVERS;

const METER: &str = "
    [[tag]]
    name = 'power'
    address = 0
    divide_by = 'divisor'
    [[tag]]
    name = 'divisor'
    address = 200
";

const DRIVE: &str = "
    [[tag]]
    name = 'tripped'
    description = 'Tripped'
    address = 0
    bit = 0
    alarm = true
    cause = 'code'
    [[tag]]
    name = 'code'
    address = 200
    choices = { healthy = 0, overcurrent = 7 }
";

/// The device `it`, with a user's profile and these values at the addresses 0 and 200.
fn with_profile(profile: &str, first: u16, second: u16) -> (Bench, Shared<PlainModbus>) {
    let text = format!(
        "[bus.line]\nserial = '/dev/null'\nbaud = 9600\nformat = '8N1'\n{}",
        device("it", "own.toml", 1)
    );
    let config = config::parse(
        &Source::new("test.toml", text),
        &[Source::new("own.toml", profile.to_owned())],
        DRIVERS,
    );
    let instrument = shared(PlainModbus::new(1));
    instrument.lock().holding.extend([(0, first), (200, second)]);
    (
        Bench::new(sim::Bus::new().with(&instrument), &config.unwrap()),
        instrument,
    )
}

impl Bench {
    /// The numbers that a tag has shown as good.
    fn numbers(&self, tag: &str) -> Vec<String> {
        let mut numbers = self.history(tag);
        numbers.retain(|shown| shown.parse::<f64>().is_ok());
        numbers.dedup();
        numbers
    }

    fn messages(&self) -> Vec<String> {
        self.heard
            .events
            .lock()
            .iter()
            .map(|event| event.message.clone())
            .collect()
    }

    fn run_past_read_of(&mut self, address: u16) {
        let seen = self.frames.len();
        self.run_until(5.0, |bench| {
            bench.frames[seen..]
                .iter()
                .any(|(_, request)| request.span.start == address)
        });
    }
}

#[test]
fn a_live_scale_that_changes_between_two_frames_is_never_applied_to_the_other_raw() {
    let (mut bench, meter) = with_profile(METER, 300, 1);
    for (address, divisor) in [(0, 10), (200, 100), (0, 1), (200, 10)] {
        bench.run_past_read_of(address);
        meter.lock().holding.extend([(0, 300 * divisor), (200, divisor)]);
        bench.run(2.5);
        assert_eq!(bench.shown("it/power"), "300");
    }
    assert_eq!(bench.numbers("it/power"), ["300"]);
}

#[test]
fn a_scale_that_never_rests_does_not_take_the_line() {
    let (mut bench, meter) = with_profile(METER, 300, 1);
    let (changing, mut divisor) = (meter.clone(), 1);
    bench.fate = Box::new(move |_| {
        divisor = divisor % 199 + 1;
        changing.lock().holding.extend([(0, 300 * divisor), (200, divisor)]);
        Fate::Normal
    });
    bench.run(100.0);
    assert!(bench.frames.len() < 600, "{} frames", bench.frames.len());
    assert!(bench.numbers("it/power").is_empty());
    bench.fate = Box::new(|_| Fate::Normal);
    bench.expect(2.5, "it/power", "300");
}

#[test]
fn a_noisy_value_keeps_moving_and_leaves_the_line_free() {
    let (mut bench, meter) = with_profile(&format!("{METER}kind = 'setting'"), 100, 1);
    for second in 0..300 {
        meter.lock().holding.insert(0, 100 + second * 37 % 100 * 10);
        bench.run(1.0);
    }
    assert!(bench.numbers("it/power").len() > 90);
    let scale_reads = bench.gaps(100.0, |request| request.span.start == 200);
    assert!(mean(&scale_reads) > 2.0, "{scale_reads:?}");
}

#[test]
fn a_scale_that_we_write_is_read_back_before_its_values_are_shown() {
    let (mut bench, meter) = with_profile(&format!("{METER}kind = 'setting'\naccess = 'rw'"), 300, 1);
    bench.expect(3.0, "it/power", "300");
    // The read-backs are lost, so that polls come between the write and its proof.
    let (changing, mut to_lose) = (meter.clone(), 0);
    bench.fate = Box::new(move |request| {
        if request.write.is_some() {
            changing.lock().holding.insert(0, 3000);
            to_lose = 2;
        } else if request.span.start == 200 && to_lose > 0 {
            to_lose -= 1;
            return Fate::RequestLost;
        }
        Fate::Normal
    });
    bench.write("it/divisor", "10");
    bench.run(5.0);
    assert_eq!([bench.shown("it/divisor"), bench.shown("it/power")], ["10", "300"]);
    assert_eq!(bench.numbers("it/power"), ["300"]);
}

#[test]
fn an_mpt91_switched_to_fahrenheit_never_shows_the_new_number_in_celsius() {
    for (oven, profile) in [(Mpt91::mect(12), "mpt91"), (Mpt91::modbus(12), "mpt91-modbus")] {
        let (mut bench, oven) = alone(oven, profile, "");
        oven.lock().set("TE", 20.0);
        bench.expect(10.0, "it/pv", "20");
        bench.run(3.0);
        oven.lock().set("SC", 1.0);
        oven.lock().set("TE", 68.0);
        bench.expect(2.0, "it/pv", "68");
        let (device, index) = bench.find("it/pv");
        assert_eq!(device.state().tags[index].meta.unit.as_deref(), Some("°F"));
        oven.lock().set("PO", 1.0);
        bench.expect(6.0, "it/control_mode", "manual");
    }
}

#[test]
fn an_mlc_loop_with_a_new_input_type_never_shows_the_old_scale() {
    for assembly in ["", "options.read_assembly = ['m1.loop1.pv', 'm1.loop1.setpoint']"] {
        let mut rack = Mlc9000::new(96, &["Z1200"]);
        rack.read_assembly = vec![Entry::Word(pv(1, 1)), Entry::Word(setpoint(1, 1))];
        rack.set_word(pv(1, 1), 215);
        rack.set_word(setpoint(1, 1), 1800);
        let (mut bench, rack) = alone(rack, "mlc9000", &format!("options.modules = ['Z1200']\n{assembly}"));
        bench.expect(30.0, "it/m1.loop1.setpoint", "180");
        bench.run(10.0);
        for (place, word) in [(input_type(1, 1), 13), (pv(1, 1), 1200), (setpoint(1, 1), 1750)] {
            rack.lock().set_word(place, word);
        }
        bench.expect(5.0, "it/m1.loop1.pv", "1200");
        bench.expect(15.0, "it/m1.loop1.setpoint", "1750");
        assert_eq!(bench.numbers("it/m1.loop1.pv"), ["21.5", "1200"]);
        assert_eq!(bench.numbers("it/m1.loop1.setpoint"), ["180", "1750"]);
    }
}

#[test]
fn a_status_word_in_the_assembly_gives_a_one_loop_module_s_flags() {
    let mut rack = Mlc9000::new(96, &["Z1200"]);
    rack.read_assembly = vec![Entry::Word(pv(1, 1)), Entry::Word(place(1, 15, 0, 25))];
    rack.set_word(pv(1, 1), 215);
    let keys = "options.modules = ['Z1200']\noptions.read_assembly = ['m1.loop1.pv', 'm1.status_word']";
    let (mut bench, rack) = alone(rack, "mlc9000", keys);
    bench.expect(10.0, "it/m1.loop1.pv", "21.5");
    rack.lock().set_word(pv(1, 1), 216);
    rack.lock().set_bit(sensor_break(1, 1), true);
    bench.expect(1.2, "it/m1.loop1.pv", "sensor_fault");
    assert_eq!(bench.numbers("it/m1.loop1.pv"), ["21.5"]);
    assert_eq!(bench.find("it/m1.loop1.pv").0.profile().late_flags().count(), 0);
}

#[test]
fn a_value_beyond_its_input_s_range_raises_the_site_s_alarm_on_that_side() {
    let keys = "options.modules = ['Z1200']\ntag.'m1.loop1.pv' = { high = 500, low = 0 }";
    let (mut bench, rack) = alone(Mlc9000::new(96, &["Z1200"]), "mlc9000", keys);
    bench.expect(10.0, "it/m1.loop1.pv.high_alarm", "false");
    for (word, quality, alarms) in [
        (30_000, "over_range", ["true", "false"]),
        (-30_000, "under_range", ["false", "true"]),
    ] {
        rack.lock().set_word(pv(1, 1), word);
        bench.expect(5.0, "it/m1.loop1.pv", quality);
        assert_eq!(
            ["high", "low"].map(|side| bench.shown(&format!("it/m1.loop1.pv.{side}_alarm"))),
            alarms
        );
    }
}

#[test]
fn an_mps3000_s_jumping_probe_keeps_its_scale_and_the_poll_spacings() {
    let (mut bench, relay) = alone(Mps3000::new(5), "mps3000", "");
    for second in 0..200 {
        relay.lock().actuals[28] = 400 + second % 7 * 100;
        bench.run(1.0);
    }
    assert!(bench.numbers("it/t7").len() > 30);
    relay.lock().settings[104] = 1;
    relay.lock().actuals[28] = 2000;
    bench.expect(10.0, "it/t7", "20");
    assert!(!bench.numbers("it/t7").contains(&"200".to_owned()));
    for (address, slots) in [(0, 2.0), (120, 5.0)] {
        let gaps = bench.gaps(0.0, |request| request.span.covers(Span::new(Space::Input, address, 1)));
        assert!((longest(&gaps) / 1.01).round() <= slots, "{gaps:?}");
    }
    relay.lock().common.assert_no_violations();
}

/// A drive that has just tripped, after its cause was last read.
fn tripped_drive() -> (Bench, Shared<PlainModbus>) {
    let (mut bench, drive) = with_profile(DRIVE, 0, 0);
    bench.run(3.0);
    bench.run_past_read_of(200);
    drive.lock().holding.extend([(0, 1), (200, 7)]);
    bench.run_past_read_of(0);
    (bench, drive)
}

#[test]
fn a_trip_s_event_names_the_cause_of_this_trip() {
    let (mut bench, _) = tripped_drive();
    bench.expect(0.2, "it/tripped", "true");
    assert_eq!(bench.messages(), ["Tripped: overcurrent"]);
}

#[test]
fn a_trip_is_told_without_its_cause_if_that_cannot_be_read() {
    for (ends, device_dies) in [(false, false), (true, false), (false, true)] {
        let (mut bench, drive) = tripped_drive();
        drive.lock().holding.insert(0, u16::from(!ends));
        bench.fate = Box::new(move |request| {
            if device_dies || request.span.start == 200 {
                Fate::RequestLost
            } else {
                Fate::Normal
            }
        });
        bench.run_until(6.0, |bench| !bench.messages().is_empty());
        assert_eq!(bench.messages()[0], "Tripped");
    }
}
