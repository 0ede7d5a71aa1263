use std::time::Duration;

use super::{Master, hex};
use crate::sim::mrs01::{BROADCAST, LIVE, LOG, PV, RELAYS, SETPOINT, Variant, fdl};
use crate::sim::{Mrs01, Rule, Target};

impl Master<Mrs01> {
    /// The reply's data, or `None` for a refusal.
    fn service(&mut self, control: u8, data: &[u8]) -> Option<Vec<u8>> {
        let reply = self.send(&fdl::frame(self.unit, 126, control, data)).unwrap();
        let reply = fdl::open_frame(&reply).unwrap();
        (reply.control != 2).then(|| reply.data.to_vec())
    }

    fn get(&mut self, chart: u8, offset: u16, count: u8) -> Option<Vec<u8>> {
        self.service(0x6C, &[&[1, chart, count][..], &offset.to_be_bytes()].concat())
    }

    fn put(&mut self, chart: u8, offset: u16, bytes: &[u8]) -> bool {
        self.service(
            0x63,
            &[&[2, chart, bytes.len() as u8][..], &offset.to_be_bytes(), bytes].concat(),
        )
        .is_some()
    }
}

#[test]
fn the_manuals_examples() {
    let mut master = Master::new(Mrs01::new(2, Variant::Basic));
    master.device.set(3, 0, 6.0);
    master.device.set_pv(-12.5);
    assert_eq!(master.send(&hex("10 02 04 69 6F 16")), Some(hex("10 04 02 00 06 16")));
    let reply = master.send(&hex("68 08 08 68 02 04 6C 01 03 02 00 00 78 16"));
    assert_eq!(reply, Some(hex("68 05 05 68 04 02 08 06 01 15 16")));
    assert_eq!(master.service(0x6C, &[3]), Some(hex("C1 48 00 00 01")));
    assert_eq!(master.service(0x6C, &[0]).unwrap(), b"MRS 01");
    assert_eq!(master.service(0x6C, &[4]).unwrap(), b"V 2.10");
    assert_eq!(master.broken(), []);
}

#[test]
fn each_variant_has_its_charts() {
    let sizes = |variant| -> Vec<usize> {
        let charts = Mrs01::new(2, variant).charts;
        (0..=18).map(|chart| charts.get(&chart).map_or(0, Vec::len)).collect()
    };
    assert_eq!(
        sizes(Variant::Basic),
        [4, 14, 14, 15, 13, 13, 20, 10, 4, 14, 3, 17, 1025, 0, 0, 0, 0, 0, 0]
    );
    assert_eq!(sizes(Variant::Programs)[13..], [0, 4, 0, 2, 800, 400]);
    assert_eq!(sizes(Variant::Clock)[13..], [0, 7, 7, 2, 800, 400]);
}

#[test]
fn the_set_point_is_the_selected_programs() {
    let mut master = Master::new(Mrs01::new(2, Variant::Programs));
    assert!(master.put(0, 12, &72.5f32.to_be_bytes()));
    assert_eq!(master.device.get(LIVE, SETPOINT), 60.0);
    assert!(master.put(16, 1, &[3]));
    assert_eq!(master.get(LIVE, 5, 4).unwrap(), 72.5f32.to_be_bytes());
}

#[test]
fn bad_requests_are_refused_and_counted() {
    let mut master = Master::new(Mrs01::new(2, Variant::Basic));
    assert!(master.put(4, 4, &0.01f32.to_be_bytes()));
    assert!(!master.put(4, 4, &0f32.to_be_bytes()) && !master.put(0, 0, &f32::NAN.to_be_bytes()));
    assert_eq!(master.broken(), [Rule::BadValue; 2]);
    assert!(!master.put(10, 0, &[5]) && !master.put(LIVE, 4, &[0]) && !master.put(0, 0, &[0, 0]));
    assert_eq!([master.get(14, 0, 1), master.get(LIVE, 0, 18)], [None, None]);
    assert_eq!(master.broken(), [Rule::ForbiddenAddress; 5]);
    assert_eq!(master.get(LOG, 0, 246).unwrap().len(), 246);
    assert_eq!([master.get(LOG, 0, 247), master.service(0x63, &[0])], [None, None]);
    assert_eq!(master.send(&hex("10 02 04 69 70 16")), None);
    assert_eq!(
        master.broken(),
        [Rule::TooLong, Rule::UnsupportedFunction, Rule::Malformed]
    );
}

#[test]
fn it_needs_silence_and_a_rest_after_a_save() {
    let mut master = Master::new(Mrs01::new(2, Variant::Basic));
    master.pause = Duration::from_micros(3438);
    master.get(0, 0, 4);
    master.service(0x63, &[6]);
    master.now += Duration::from_secs(2) - master.pause;
    master.pause = Duration::from_micros(3437);
    master.get(0, 0, 4);
    assert_eq!(master.broken(), []);
    master.service(0x63, &[6]);
    master.now += Duration::from_millis(1990);
    master.get(0, 0, 4);
    assert_eq!(master.broken(), [Rule::LineSilence, Rule::RestAfterWrite]);
    assert_eq!(master.device.common.written(Target::Save).len(), 2);
}

#[test]
fn only_saved_settings_survive_a_restart() {
    let mut master = Master::new(Mrs01::new(2, Variant::Basic));
    for (locked, kept) in [(true, 60.0), (false, 70.0)] {
        master.device.eeprom_locked = locked;
        master.put(0, 0, &70f32.to_be_bytes());
        master.service(0x63, &[6]).unwrap();
        master.device.restart();
        assert_eq!(master.device.get(0, 0), kept);
    }
}

#[test]
fn a_broadcast_takes_a_sample_in_silence() {
    let mut master = Master::new(Mrs01::new(2, Variant::Basic));
    master.device.set_pv(-12.5);
    assert_eq!(master.send(&fdl::frame(BROADCAST, 126, 0x63, &[5])), None);
    master.device.set_pv(1.0);
    assert_eq!(master.service(0x6C, &[5]), Some(hex("01 C1 48 00 00")));
    assert_eq!(master.service(0x6C, &[5]), Some(hex("00 C1 48 00 00")));
}

#[test]
fn the_plant_follows_raises_alarms_and_fills_the_log() {
    let mut master = Master::new(Mrs01::new(2, Variant::Basic));
    master.put(0, 0, &90f32.to_be_bytes());
    master.run_plant(300);
    let device = &master.device;
    assert!((device.get(LIVE, PV) - 90.0).abs() < 1.0);
    assert_eq!((device.get(LIVE, RELAYS), device.get(LOG, 0)), (5.0, 30.0));
    assert_eq!(device.get(LOG, 1 + 30 * 4), device.get(LIVE, PV));
}
