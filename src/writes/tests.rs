//! Cases that cannot be caused from outside the process. `tests/it/writes` has the others.

use super::storage::Stored;
use super::*;
use crate::model::{RejectionKind, SystemClock, Time, WriteOutcome, WriteState};
use crate::south::instruments::DRIVERS;
use crate::south::{Buses, SystemConnector};
use crate::store::StoredWrite;

/// Empty at the start, and panics at the first change.
struct FaultyStore;

impl WriteStore for FaultyStore {
    fn save_writes<'a>(&'a self, _: &'a [StoredWrite], _: &'a [StoredWrite]) -> Stored<'a, Vec<WriteId>> {
        panic!("this is the fault under test")
    }

    fn write(&self, _: WriteId) -> Stored<'_, Option<StoredWrite>> {
        Box::pin(async { Ok(None) })
    }

    fn write_by_key<'a>(&'a self, _: &'a str, _: &'a str, _: Time) -> Stored<'a, Option<StoredWrite>> {
        Box::pin(async { Ok(None) })
    }

    fn unfinished_writes(&self) -> Stored<'_, Vec<StoredWrite>> {
        Box::pin(async { Ok(Vec::new()) })
    }

    fn writes_with_retry_window(&self) -> Stored<'_, Vec<StoredWrite>> {
        Box::pin(async { Ok(Vec::new()) })
    }
}

/// The relays `pump` and `fan` on the bus `b`. Nothing connects to it.
pub fn plant() -> Plant {
    let device =
        |id: &str, address: u8| format!("[device.{id}]\nbus = 'b'\nprofile = 'mps3000'\naddress = {address}\n");
    let text = format!(
        "[bus.b]\ntcp = '127.0.0.1:1'\n{}{}",
        device("pump", 1),
        device("fan", 2)
    );
    let config = crate::config::parse(&crate::model::source::Source::new("test.toml", text), &[], DRIVERS).unwrap();
    let buses = config
        .buses
        .iter()
        .map(|bus| Arc::new(crate::live::Bus::new(bus.clone())));
    let devices = config
        .devices
        .iter()
        .map(|device| Arc::new(crate::live::Device::new(device.clone())));
    let plant = Plant::default();
    plant.set_layout(&buses.collect::<Vec<_>>(), &devices.collect::<Vec<_>>());
    plant
}

pub fn request(tag: &str) -> WriteRequest {
    WriteRequest::new("pump", tag, "http", Ok(Value::Bool(true)))
}

pub fn stored(state: WriteState) -> StoredWrite {
    let record = rejections::rejected_record(&request("command.dose"), &inbox::stopping(), Time(0));
    StoredWrite::of(WriteRecord {
        state,
        finished: None,
        detail: None,
        ..record
    })
}

#[tokio::test]
async fn a_dead_task_is_noticed_and_leaves_no_caller_waiting() {
    let plant = Arc::new(Plant::default());
    let clock = Arc::new(SystemClock::new());
    let connector = Arc::new(SystemConnector::default());
    let (buses, progress) = Buses::new(
        tokio::runtime::Handle::current(),
        plant.clone(),
        connector,
        clock.clone(),
    );
    let writes = Writes::start(plant, Arc::new(FaultyStore), Arc::new(buses), clock, progress)
        .await
        .unwrap();
    assert!(writes.is_running());
    for _ in 0..2 {
        assert_eq!(
            writes.submit(request("pv")).await.unwrap_err().kind,
            RejectionKind::Unavailable
        );
        writes.ended().await;
        assert!(!writes.is_running());
    }
}

#[test]
fn no_outcome_takes_a_record_outside_its_state_machine() {
    let clock = SystemClock::new();
    for &from in WriteState::ALL {
        for &to in WriteState::ALL {
            let expected = match from {
                _ if from.may_become(to) && to.is_final() => to,
                WriteState::Queued => WriteState::Failed,
                WriteState::Sent => WriteState::Unknown,
                ended => ended,
            };
            let outcome = WriteOutcome {
                state: to,
                previous: None,
                detail: None,
            };
            assert_eq!(
                stored(from).ended(outcome, &clock).record.state,
                expected,
                "{from} to {to}"
            );
        }
    }
}

#[tokio::test]
async fn a_stop_overtakes_values_and_other_devices_commands_but_not_its_own_start() {
    let (plant, inbox) = (plant(), Inbox::default());
    let push = |device: &str, tag: &str| {
        let request = WriteRequest {
            device: device.to_owned(),
            ..request(tag)
        };
        inbox
            .push(
                &plant,
                Submission {
                    request,
                    arrived_ms: 0,
                    reply: None,
                },
            )
            .is_ok()
    };
    assert_eq!(
        (0..20_000).filter(|_| push("pump", "setting.motor_flc")).count(),
        16_384
    );
    assert_eq!((0..1000).filter(|_| push("fan", "command.start_a")).count(), 256);
    assert!(push("fan", "command.stop") && push("pump", "command.start_a") && push("pump", "command.stop"));
    let batch = inbox.take(4).await;
    let own = batch
        .iter()
        .filter(|taken| taken.request.device == "pump")
        .map(|taken| &taken.request.tag);
    assert_eq!(own.collect::<Vec<_>>(), ["command.start_a", "command.stop"]);
}
