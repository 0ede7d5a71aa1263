//! Thirty days of history, for measuring long queries without waiting thirty days.

use std::f64::consts::TAU;

use super::*;

const SECONDS: i64 = 30 * DAY / 1000;
/// As in a plant where every tag changes with each poll.
const SECONDS_PER_COMPACTION: i64 = 900;

/// A daily wave with noise, in tenths of a degree. Odd and even tenths alternate, so that each reading is a change.
fn temperature(second: i64, random: &mut fastrand::Rng) -> Reading {
    let wave = 900 + (100.0 * (TAU * second as f64 / 86_400.0).sin()) as i64;
    let tenths = 2 * (wave + random.i64(-3..=3)) + second % 2;
    Ok(Value::float(tenths as f64 / 10.0).unwrap())
}

#[tokio::test]
#[ignore = "takes minutes; run benches/run month"]
async fn write_a_month_of_history() {
    let target = std::env::var_os("MONTH_DATABASE").expect("MONTH_DATABASE must name the file to write");
    let site = Site::new("").await;
    let oven = site.device("oven");
    // With neighbours, the chunks of `pv` do not lie side by side in the file.
    let tags = ["pv", "ch1", "ch2", "ch3"].map(|name| oven.profile().find(name).unwrap());
    let mut random = fastrand::Rng::with_seed(1);
    for second in 1..=SECONDS {
        let readings = tags.map(|tag| (tag, temperature(second, &mut random)));
        site.read_all("oven", readings);
        let next_poll = START + second * 1000 + random.i64(0..3);
        site.pass(next_poll - site.now());
        if second % SECONDS_PER_COMPACTION == 0 {
            site.compact().await;
        }
    }
    assert!(site.store.health().samples_stored >= SECONDS.unsigned_abs() * tags.len() as u64);
    site.store.close().await;
    std::fs::copy(site.file(), target).unwrap();
}
