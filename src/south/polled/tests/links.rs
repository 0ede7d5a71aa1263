//! A line's task over real sockets.

use std::net::SocketAddr;

use super::*;
use crate::live::Bus;
use crate::model::SystemClock;
use crate::sim::{Line, PlainModbus, shared};
use crate::south::instruments::DRIVERS;
use crate::south::{Buses, SystemConnector};

async fn until(holds: impl Fn() -> bool) {
    let looking = async {
        while !holds() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), looking).await.unwrap();
}

#[tokio::test]
async fn a_host_name_is_resolved_anew_for_each_connection() {
    let serve = |held| {
        let meter = shared(PlainModbus::new(1));
        meter.lock().holding.insert(0, held);
        Line::modbus_tcp(sim::Bus::new().with(&meter)).unwrap()
    };
    let (old, new) = (serve(1), serve(2));
    let text = format!("[bus.line]\ntcp = \"meter.invalid:502\"\n{}", device("d", "map.csv", 1));
    let map = Source::new("map.csv", "name,address,access\nr0,0,rw\n");
    let config = config::parse(&Source::new("test.toml", text), &[map], DRIVERS).unwrap();
    let address: Arc<Mutex<Option<SocketAddr>>> = Arc::default();
    let resolver = {
        let address = address.clone();
        Arc::new(move |_: &str| {
            address
                .lock()
                .map(|address| vec![address])
                .ok_or_else(|| std::io::Error::other("no such name"))
        })
    };
    let (lines, _progress) = Buses::new(
        tokio::runtime::Handle::current(),
        Arc::default(),
        Arc::new(SystemConnector { resolver }),
        Arc::new(SystemClock::new()),
    );
    let device = Arc::new(Device::new(config.devices[0].clone()));
    lines.open(Arc::new(Bus::new(config.buses[0].clone())));
    lines.add(std::slice::from_ref(&device)).await;

    until(|| device.state().status == DeviceStatus::Offline).await;
    assert!(device.state().last_error.as_ref().unwrap().1.contains("no such name"));
    *address.lock() = Some(old.address());
    until(|| device.state().tags[0].value() == Some(&Value::Int(1))).await;
    *address.lock() = Some(new.address());
    old.freeze_connections();
    until(|| device.state().tags[0].value() == Some(&Value::Int(2))).await;

    assert!(lines.are_alive(Instant::now()));
    assert!(
        !lines.are_alive(Instant::now() + Duration::from_secs(60)),
        "a task that has not come round is not alive"
    );
    lines.close(|_| true).await;
    until(|| new.open_connections() == 0).await;
}
