//! Whose reply is this? Replies that come in order, but one or more requests behind.

use super::*;
use crate::model::{Protocol, Space, Span};
use crate::south::forecast;
use crate::south::polled::unanswered::{Attribution, DeviceAddress, Unanswered};

const MODBUS: Protocol = Protocol::Modbus { function_6: true };
const MECT: Protocol = Protocol::Mect { page_code: None };

/// What the line's memory is told, one second after another.
struct Dialogue {
    unanswered: Unanswered,
    now: Instant,
}

impl Dialogue {
    fn new() -> Self {
        Self {
            unanswered: Unanswered::default(),
            now: Instant::now(),
        }
    }

    fn no_reply(&mut self, request: &Request) {
        self.now += secs(1.0);
        self.unanswered.missed(
            DeviceAddress {
                address: request.address,
                protocol: request.protocol,
            },
            request,
            self.now,
        );
    }

    fn believes(&mut self, request: &Request, reply: &Reply) -> bool {
        self.now += secs(1.0);
        let device = DeviceAddress {
            address: request.address,
            protocol: request.protocol,
        };
        matches!(
            self.unanswered.judge(device, request, reply, self.now),
            Attribution::Own { .. }
        )
    }
}

fn read(start: u16, count: u16) -> Request {
    Request {
        protocol: MODBUS,
        address: 1,
        span: Span::new(Space::Holding, start, count),
        write: None,
    }
}

fn read_code(address: u8, code: &[u8; 2]) -> Request {
    Request {
        protocol: MECT,
        address,
        span: Span::new(
            Space::Code {
                code: *code,
                page: None,
            },
            0,
            1,
        ),
        write: None,
    }
}

fn data(byte: u8) -> Reply {
    Reply::Data(vec![byte])
}

#[test]
fn a_look_alike_is_believed_only_after_a_fence() {
    let (first, second, fence) = (read(0, 8), read(100, 8), read(0, 1));
    let mut line = Dialogue::new();
    (0..3).for_each(|_| line.no_reply(&first));
    line.now += secs(50.0);
    assert!(!line.believes(&second, &data(0)));
    assert!(line.believes(&fence, &data(0)));
    assert!(line.believes(&second, &data(0)));
    assert!(line.believes(&first, &data(0)));
}

#[test]
fn a_refusal_is_no_fence() {
    let refusal = Reply::Refused(crate::south::protocol::DeviceException::Exception(
        tokio_modbus::ExceptionCode::IllegalDataAddress,
    ));
    let mut line = Dialogue::new();
    line.no_reply(&read(0, 8));
    assert!(!line.believes(&read(50, 1), &refusal));
}

#[test]
fn a_reply_from_before_a_write_is_no_read_back() {
    let write = Request {
        write: Some(vec![0, 7]),
        ..read(0, 1)
    };
    let mut line = Dialogue::new();
    line.no_reply(&read(0, 1));
    assert!(line.believes(&read(0, 1), &data(0)));
    line.no_reply(&write);
    assert!(!line.believes(&read(0, 1), &data(0)));
    assert!(line.believes(&read(0, 1), &data(7)));
}

#[test]
fn a_mect_reply_must_come_more_often_than_the_neighbours_owe_it() {
    let mut line = Dialogue::new();
    line.no_reply(&read_code(1, b"TE"));
    assert!(line.believes(&read_code(2, b"SP"), &data(1)));
    let heard = [111, 22, 22].map(|value| line.believes(&read_code(2, b"TE"), &data(value)));
    assert_eq!(heard, [false, false, true]);
}

#[test]
fn replies_that_stay_one_request_behind_land_under_no_other_name() {
    let with_a_fence = [0, 1, 100, 101, 200, 201];
    for registers in [&with_a_fence[..], &[0, 100, 200]] {
        for behind in 1..12 {
            let (mut bench, _) = meters(1, registers, "");
            bench.run(5.0);
            let mut fates = std::iter::once(Fate::ReplyLost).chain(std::iter::repeat_n(Fate::Overtaken, behind));
            bench.fate = Box::new(move |_| fates.next().unwrap_or(Fate::Normal));
            bench.run(60.0);
            for register in registers {
                let (tag, own) = (format!("d1/r{register}"), (1000 + register).to_string());
                let is_value = |shown: &String| shown.parse::<u16>().is_ok();
                assert!(
                    bench
                        .history(&tag)
                        .into_iter()
                        .filter(is_value)
                        .all(|shown| shown == own),
                    "{tag}, {behind}"
                );
                assert_eq!(bench.shown(&tag), own, "{behind}");
            }
        }
    }
}

#[test]
fn one_lost_reply_costs_no_value_even_without_a_fence() {
    let (mut bench, meters) = meters(1, &[0, 100, 200], "");
    bench.run(5.0);
    let mut fates = vec![Fate::ReplyLost];
    bench.fate = Box::new(move |_| fates.pop().unwrap_or(Fate::Normal));
    bench.run(30.0);
    meters[0].lock().holding.insert(200, 7);
    bench.run(2.0);
    assert_eq!(bench.history("d1/r200"), ["1200", "7"]);
}

#[test]
fn a_dead_mect_unit_does_not_blind_its_neighbour() {
    let ovens = [1, 2].map(|address| sim::shared(sim::Mpt91::mect(address)));
    let config = configure("8N1", &(device("d1", "mpt91", 1) + &device("d2", "mpt91", 2)), &[0]);
    let mut bench = Bench::new(sim::Bus::new().with(&ovens[0]).with(&ovens[1]), &config);
    bench.run(30.0);
    ovens[0].lock().common.alive = false;
    for second in 0..40 {
        ovens[1].lock().set("TE", f64::from(170 + second % 5));
        bench.expect(4.0, "d2/pv", &(170 + second % 5).to_string());
    }
    assert_eq!(bench.status("d1"), DeviceStatus::Offline);
}

#[test]
fn a_device_that_answers_only_its_whole_block_is_found_and_stays_online() {
    let registers: Vec<u16> = (0..8).collect();
    let (mut bench, meters) = meters(1, &registers, "");
    let whole_only = |request: &Request| {
        if request.span.count == 8 {
            Fate::Normal
        } else {
            Fate::RequestLost
        }
    };
    bench.fate = Box::new(whole_only);
    meters[0].lock().common.alive = false;
    bench.run(60.0);
    meters[0].lock().common.alive = true;
    bench.expect(25.0, "d1/r5", "1005");
    bench.run(60.0);
    let mut polls = 0;
    bench.fate = Box::new(move |request| {
        polls += 1;
        if polls % 20 == 0 {
            Fate::ReplyLost
        } else {
            whole_only(request)
        }
    });
    bench.run(200.0);
    assert_eq!(bench.history("d1/r5"), ["comm_lost", "1005"]);
}

#[test]
fn a_device_that_answers_only_whole_blocks_of_one_length_is_never_offline() {
    let registers: Vec<u16> = [0, 100, 200].into_iter().flat_map(|start| start..start + 8).collect();
    let (mut bench, _) = meters(1, &registers, "");
    let whole_only = |request: &Request| {
        if request.span.count == 8 {
            Fate::Normal
        } else {
            Fate::RequestLost
        }
    };
    bench.fate = Box::new(whole_only);
    bench.expect(8.0, "d1/r205", "1205");
    bench.run(60.0);
    let mut losses = vec![Fate::ReplyLost; 2];
    bench.fate = Box::new(move |request| match whole_only(request) {
        Fate::Normal => losses.pop().unwrap_or(Fate::Normal),
        ignored => ignored,
    });
    bench.run(60.0);
    assert_eq!(bench.shown("d1/r205"), "1205");
    assert_eq!(bench.events(), [""; 0]);
}

#[test]
fn mect_neighbours_whose_values_change_at_every_read_get_back_in_step() {
    for (count, lost) in [2, 3]
        .into_iter()
        .flat_map(|count| (150..160).map(move |lost| (count, lost)))
    {
        let ovens: Vec<_> = (1..=count)
            .map(|address| sim::shared(sim::Mpt91::mect(address)))
            .collect();
        let devices: String = (1..=count)
            .map(|address| device(&format!("d{address}"), "mpt91", address))
            .collect();
        let wire = ovens.iter().fold(sim::Bus::new(), sim::Bus::with);
        let mut bench = Bench::new(wire, &configure("8N1", &devices, &[0]));
        let mut reads = 0;
        bench.fate = Box::new(move |request| {
            if request.span != read_code(1, b"TE").span {
                return Fate::Normal;
            }
            reads += 1;
            ovens
                .iter()
                .for_each(|oven| oven.lock().set("TE", f64::from(100 + reads % 7)));
            if reads == lost { Fate::ReplyLost } else { Fate::Normal }
        });
        bench.run_until(20.0, |bench| bench.shown("d1/pv").starts_with("10"));
        bench.run(150.0);
        for address in 1..=count {
            let shown = bench.history(&format!("d{address}/pv"));
            assert!(shown.len() > 100, "{count} ovens, read {lost} is lost: {shown:?}");
            assert!(
                shown.iter().all(|it| it.starts_with("10")),
                "{count} ovens, read {lost} is lost: {shown:?}"
            );
        }
    }
}

#[test]
fn a_reply_to_an_earlier_process_may_have_any_shape() {
    let (first, second, fence) = (read(0, 8), read(100, 8), read(0, 1));
    let mut line = Dialogue::new();
    line.unanswered.expect_leftover(
        DeviceAddress {
            address: 1,
            protocol: MODBUS,
        },
        vec![first.clone()],
        line.now,
    );
    assert!(line.believes(&fence, &data(0)));
    line.no_reply(&first);
    // If the first reply was the leftover, this one answers the first fence, and shows nothing about the read after it.
    assert!(line.believes(&fence, &data(0)));
    assert!(!line.believes(&second, &data(0)));
}

#[test]
fn a_leftover_that_is_expected_late_settles_none_of_our_own_requests() {
    let (first, second) = (read(0, 8), read(100, 8));
    let mut line = Dialogue::new();
    line.no_reply(&first);
    line.unanswered.expect_leftover(
        DeviceAddress {
            address: 1,
            protocol: MODBUS,
        },
        vec![first],
        line.now,
    );
    assert!(line.believes(&read(0, 1), &data(0)));
    assert!(!line.believes(&second, &data(0)));
}

#[test]
fn the_forecast_names_the_devices_that_have_no_fence() {
    for (registers, lacks_one) in [(&[0, 100][..], true), (&[0, 1, 100, 101], false), (&[0], false)] {
        let config = configure("8N1", &device("d", "map.csv", 1), registers);
        assert_eq!(
            !forecast(&config.buses[0], &config.devices).without_fence.is_empty(),
            lacks_one,
            "{registers:?}"
        );
    }
}
