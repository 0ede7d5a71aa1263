//! Read plans, and how frames are shared out.

use super::*;
use crate::model::{Service, Space};
use crate::profile::Poll;
use crate::sim::mlc9000::{pv, sensor_break};
use crate::sim::mrs01::Variant;
use crate::sim::{Mlc9000, Mps3000, Mrs01, shared};
use crate::south::forecast;
use crate::south::polled::plan::plan;

fn planned(keys: &str, registers: &[u16]) -> Vec<String> {
    let config = configure("8N1", &(device("d", "map.csv", 1) + keys), registers);
    let blocks = plan(&config.devices[0].profile)
        .into_iter()
        .filter(|block| block.poll != Poll::Demand);
    blocks.map(|block| block.span.to_string()).collect()
}

#[test]
fn a_read_spans_no_unlisted_address_unless_allowed() {
    let registers = [0, 1, 2, 5, 6, 200];
    assert_eq!(planned("", &registers), ["holding 0..2", "holding 5..6", "holding 200"]);
    assert_eq!(
        planned("options.max_gap = 2", &registers),
        ["holding 0..6", "holding 200"]
    );
    assert_eq!(
        planned("exclude = [\"r1\"]", &registers[..3]),
        ["holding 0", "holding 2"]
    );
    let many: Vec<u16> = (0..300).collect();
    assert_eq!(
        planned("", &many),
        ["holding 0..124", "holding 125..249", "holding 250..299"]
    );
    assert_eq!(
        planned("options.max_words = 2", &many[..3]),
        ["holding 0..1", "holding 2"]
    );
}

#[test]
fn an_mps3000_s_frames_go_to_its_currents_first() {
    for settings_interval in ["60s", "7s", "1s"] {
        let (mut bench, relay) = alone(
            Mps3000::new(5),
            "mps3000",
            &format!("settings_interval = \"{settings_interval}\""),
        );
        bench.run(600.0);
        let slots_apart = |address: u16| {
            let reads = |request: &Request| {
                request.span.space == Space::Input
                    && request.span.covers(crate::model::Span::new(Space::Input, address, 1))
            };
            (longest(&bench.gaps(0.0, reads)) / 1.01).round()
        };
        assert_eq!([0, 45, 71].map(slots_apart), [2.0; 3], "currents, status and faults");
        assert!(
            [120, 144].map(slots_apart).iter().all(|slots| *slots <= 5.0),
            "power and energy"
        );
        assert!(longest(&bench.gaps(0.0, |request| request.span.space == Space::Holding)) < 62.0);
        relay.lock().common.assert_no_violations();
    }
}

#[test]
fn a_line_with_too_much_to_do_slows_its_devices_evenly_and_wastes_no_time() {
    let registers: Vec<u16> = (0..20).collect();
    let (mut bench, _) = meters(30, &registers, "");
    bench.run(120.0);
    let exchange = (bench.line.wire_time(8 + 45) + TURNAROUND + silence(bench.line)).as_secs_f64();
    for address in 1..=30 {
        let gaps = bench.gaps(5.0, |request| request.address == address);
        assert!(
            (mean(&gaps) - 30.0 * exchange).abs() < 0.01 && longest(&gaps) < 31.0 * exchange,
            "{address}: {gaps:?}"
        );
    }
}

#[test]
fn nothing_catches_up_after_a_stall() {
    let (mut bench, _) = meters(2, &[0, 1], "");
    bench.run(5.0);
    bench.elapsed += secs(60.0);
    bench.run(10.0);
    assert!(
        bench
            .gaps(0.0, |request| request.address == 1)
            .iter()
            .all(|gap| *gap > 0.899)
    );
}

#[test]
fn an_extra_gap_follows_every_reply() {
    let (mut bench, _) = meters(1, &[0, 10, 20], "extra_gap = \"150ms\"");
    bench.run(10.0);
    assert!(bench.gaps(0.0, |_| true).iter().all(|gap| *gap > 0.15 + 0.025));
}

#[test]
fn a_full_rack_shows_every_loop_once_a_second_through_its_assembly() {
    let loops: Vec<(u8, u16)> = (1..=8)
        .flat_map(|slot| (1..=4).map(move |number| (slot, number)))
        .collect();
    let mut rack = Mlc9000::new(96, &["Z4610"; 8]);
    let names = |tags: &'static [&str]| {
        loops
            .iter()
            .flat_map(move |(slot, number)| tags.iter().map(move |tag| format!("m{slot}.loop{number}.{tag}")))
    };
    let flags = loops.iter().flat_map(|&(slot, number)| {
        [sim::mlc9000::over_range, sim::mlc9000::under_range, sensor_break].map(|flag| flag(slot, number))
    });
    let flags: Vec<_> = flags.collect();
    rack.read_assembly = loops
        .iter()
        .map(|&(slot, number)| sim::mlc9000::Entry::Word(pv(slot, number)))
        .collect();
    rack.read_assembly
        .extend(flags.chunks(16).map(|bits| sim::mlc9000::Entry::Bits(bits.to_vec())));
    let bits: Vec<_> = names(&["over_range", "under_range", "sensor_break"]).collect();
    let words: Vec<_> = names(&["pv"])
        .map(|name| format!("{name:?}"))
        .chain(bits.chunks(16).map(|word| format!("{word:?}")))
        .collect();
    let keys = format!(
        "options.modules = {:?}\noptions.read_assembly = [{}]",
        ["Z4610"; 8],
        words.join(", ")
    );
    let (mut bench, rack) = alone(rack, "mlc9000", &keys);

    rack.lock().set_word(pv(8, 4), 1234);
    bench.expect(20.0, "it/m8.loop4.pv", "123.4");
    let direct: Vec<_> = bench
        .frames
        .iter()
        .map(|(_, request)| request.span)
        .filter(|span| span.module != 0)
        .collect();
    assert!(
        direct[..32]
            .iter()
            .all(|span| span.start < 0x100 && span.start % 32 == 1 && span.count == 6),
        "{direct:?}"
    );
    bench.run(60.0);
    let gaps = bench.gaps(0.0, |request| request.span.module == 0 && request.span.start == 0x600);
    assert!(mean(&gaps) < 1.005 && longest(&gaps) < 1.15, "{gaps:?}");
    rack.lock().set_bit(sensor_break(5, 2), true);
    bench.expect(1.3, "it/m5.loop2.pv", "sensor_fault");
    rack.lock().common.assert_no_violations();
}

#[test]
fn synchronous_controllers_read_one_broadcast_s_samples() {
    let controllers = [2, 3].map(|address| shared(Mrs01::new(address, Variant::Basic)));
    let table = |address| device(&format!("c{address}"), "mrs01", address) + "options.synchronous = true\n";
    let wire = controllers.iter().fold(sim::Bus::new(), sim::Bus::with);
    let mut bench = Bench::new(wire, &configure("8E1", &(table(2) + &table(3)), &[0]));
    controllers[1].lock().set_pv(77.5);
    bench.expect(6.0, "c3/pv", "77.5");
    bench.run(20.0);
    let samples = bench
        .frames
        .iter()
        .filter(|(at, request)| *at > secs(8.0) && request.span.space == Space::Service(Service::Sample));
    let addresses: Vec<_> = samples
        .map(|(_, request)| request.address)
        .skip_while(|address| *address != 127)
        .collect();
    assert!(addresses.len() > 40);
    assert!(
        addresses
            .chunks_exact(3)
            .all(|round| matches!(round, [127, 2, 3] | [127, 3, 2])),
        "{addresses:?}"
    );
    assert_eq!(
        bench.plant.device("c2").unwrap().state().identity["model"],
        controllers[0].lock().identity.trim()
    );
    controllers
        .iter()
        .for_each(|controller| controller.lock().common.assert_no_violations());
}

#[test]
fn the_forecast_is_what_the_line_then_does() {
    let registers: Vec<u16> = (0..20).collect();
    for (count, overloaded) in [(4, false), (30, true)] {
        let (mut bench, _) = meters(count, &registers, "");
        bench.run(60.0);
        let devices: String = (1..=count)
            .map(|address| device(&format!("d{address}"), "map.csv", address))
            .collect();
        let config = configure("8N1", &devices, &registers);
        let forecast = forecast(&config.buses[0], &config.devices);
        let age = longest(&bench.gaps(10.0, |request| request.address == 1));
        assert!(
            (forecast.devices[0][0].age.as_secs_f64() - age).abs() < 0.1,
            "{:?} and {age}",
            forecast.devices[0][0].age
        );
        assert!(
            (forecast.load - f64::from(count) * 0.0689 / age).abs() < 0.05,
            "{}",
            forecast.load
        );
        assert_eq!(forecast.overloaded, overloaded);
    }
}

#[test]
fn an_alarm_ends_when_its_channel_is_switched_off() {
    let (mut bench, monitor) = alone(sim::Mm453::new(3), "mm453", "");
    monitor.lock().set_fault(1, sim::mm453::SENSOR_OPEN);
    bench.expect(10.0, "it/ch1.fault", "true");
    monitor.lock().registers[sim::mm453::STATE + 1] &= !sim::mm453::ENABLED;
    bench.expect(10.0, "it/ch1.fault", "disabled");
    assert_eq!(
        bench.events(),
        [
            "alarm_raised ch1.fault",
            "setting_changed ch1.enabled",
            "alarm_cleared ch1.fault"
        ]
    );
}

#[test]
fn tags_without_a_value_go_before_repeats() {
    let (mut bench, _) = alone(sim::Mlc9000::new(96, &["Z4610"]), "mlc9000", "");
    for (seconds, tag) in [(22.0, "it/m1.loop4.output"), (25.0, "it/m1.loop4.alarm1.value")] {
        bench.run_until(seconds, |bench| bench.shown(tag) != "unread");
    }
}
