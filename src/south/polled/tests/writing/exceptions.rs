//! What each exception makes of a write.

use super::*;

const PROFILE: &str = r#"tag = [
    { name = "setpoint", address = 0, access = "rw" },
    { name = "power", address = 1, access = "rw", hazardous = true },
    { name = "button", table = "coil", address = 1, access = "rw" },
    { name = "dose", kind = "command", send = [{ address = 9, value = 1 }] },
    { name = "home", kind = "command", send = [{ address = 9, value = 2 }, { address = 9, value = 3 }] },
]"#;

fn answering(exception: u8, done_after: Option<f64>, times: usize) -> Bench {
    let (bench, plc) = with_file("plc.toml", PROFILE, "");
    plc.lock().answers.extend(vec![Answer { exception, done_after }; times]);
    bench
}

#[test]
fn a_value_is_read_back_after_an_exception() {
    for exception in [1, 2, 3, 4, 7, 8, 99] {
        for (done_after, state) in [(Some(0.0), Confirmed), (None, Failed)] {
            let mut bench = answering(exception, done_after, 1);
            assert_eq!(
                (bench.write("it/setpoint", "7").state, writes(&bench)),
                (state, 1),
                "{exception}"
            );
        }
    }
}

#[test]
fn a_gateway_s_exception_is_no_better_than_no_reply() {
    for exception in [10, 11] {
        for (done_after, frames) in [(Some(0.0), 1), (None, 2)] {
            let mut bench = answering(exception, done_after, 1);
            assert_eq!(
                (bench.write("it/setpoint", "7").state, writes(&bench)),
                (Confirmed, frames),
                "{exception}"
            );
        }
    }
}

#[test]
fn what_no_read_can_show_has_failed_only_if_it_was_surely_not_done() {
    for (exceptions, state) in [(&[1, 2, 3, 6, 7][..], Failed), (&[4, 8, 10, 11, 99], Unknown)] {
        for (exception, tag) in exceptions
            .iter()
            .flat_map(|code| [(*code, "it/dose"), (*code, "it/button")])
        {
            let mut bench = answering(exception, None, 1);
            assert_eq!(
                (bench.write(tag, "true").state, writes(&bench)),
                (state, 1),
                "{tag} after {exception}"
            );
        }
    }
    assert_eq!(answering(5, None, 1).write("it/dose", "true").state, Acknowledged);
}

#[test]
fn a_command_that_is_refused_partway_says_so() {
    let (mut bench, plc) = with_file("plc.toml", PROFILE, "");
    let id = bench.order("it/home", value("true"));
    bench.run_until(1.0, |bench| writes(bench) == 1);
    plc.lock().answers.push_back(Answer {
        exception: 3,
        done_after: None,
    });
    assert_ends(&bench.ending(id), Failed, "the frames before it were carried out");
}

#[test]
fn a_value_is_awaited_for_ten_seconds_after_exception_5() {
    for (done_after, state) in [(1.5, Confirmed), (9.9, Confirmed), (20.0, Unknown)] {
        let mut bench = answering(5, Some(done_after), 1);
        let start = bench.elapsed;
        assert_eq!(
            (bench.write("it/setpoint", "7").state, writes(&bench)),
            (state, 1),
            "{done_after}"
        );
        assert!(bench.elapsed - start < secs(done_after.min(10.0) + 1.0));
    }
}

#[test]
fn a_busy_device_gets_an_ordinary_value_again_within_the_ttl() {
    let mut bench = answering(6, None, 5);
    assert_eq!((bench.write("it/setpoint", "7").state, writes(&bench)), (Confirmed, 6));

    let mut bench = answering(6, None, 1000);
    let deadline = bench.elapsed + secs(30.0);
    assert_ends(&bench.write("it/setpoint", "7"), Failed, "exception 6");
    bench.run(10.0);
    assert!(
        bench
            .frames
            .iter()
            .all(|(at, request)| request.write.is_none() || *at < deadline)
    );
    assert!((8..=12).contains(&writes(&bench)), "{}", writes(&bench));

    let mut bench = answering(6, None, 1);
    assert_ends(&bench.write("it/power", "7"), Failed, "never sent twice");
    assert_eq!(writes(&bench), 1);
}

#[test]
fn a_value_is_read_back_after_a_nak() {
    let (mut bench, oven) = alone(Mpt91::mect(1), "mpt91", "");
    bench.run(10.0);
    doom_writes(&mut bench, &[Fate::Nak]);
    assert_eq!(bench.write("it/setpoint", "77").state, Confirmed);
    assert_eq!(oven.lock().get("SP"), 77.0);
}
