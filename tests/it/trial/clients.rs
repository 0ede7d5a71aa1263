//! The gateway's clients. Each has a thread, so that a kill can find it in the middle of a request.

use std::collections::HashMap;
use std::io::{BufRead, BufReader};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;
use serde_json::Value;

use super::ledger::Submission;
use super::plant::Point;
use super::truth::Observation;
use super::{seconds, seconds_at};
use crate::harness::{Reply, request, wait_for};

#[derive(Default)]
pub struct Clients {
    /// Of the present run.
    pub url: Mutex<String>,
    pub is_writing: AtomicBool,
    pub is_watching: AtomicBool,
    pub submissions: Mutex<Vec<Submission>>,
    pub observations: Mutex<Vec<Observation>>,
}

impl Clients {
    /// Asks again until some run of the gateway answers.
    fn ask(&self, method: &str, route: &str, headers: &[(&str, &str)], body: Option<&str>) -> Reply {
        wait_for(route, || {
            let url = format!("{}/api/v1/{route}", self.url.lock());
            request(method, &url, headers, body)
        })
    }

    pub fn record(&self, id: i64) -> Value {
        let reply = self.ask("GET", &format!("writes/{id}"), &[], None);
        assert_eq!(
            reply.status, 200,
            "write {id} was accepted, and is lost: {}",
            reply.body
        );
        reply.json()
    }

    /// Writes the point's next value, or its command. Gives the record's id, unless it was refused for now.
    pub fn submit(&self, point: &Point, ttl: Duration) -> Option<i64> {
        let earlier = self
            .submissions
            .lock()
            .iter()
            .filter(|earlier| earlier.tag == point.tag)
            .count();
        let value = point
            .values
            .as_ref()
            .map(|values| values.range.start + (earlier % values.range.len()) as i32);
        let body = value.map_or("true".to_owned(), |value| value.to_string());
        let route = format!("tags/{}?wait=0&ttl={}ms", point.tag, ttl.as_millis());
        let asked = seconds();
        let reply = self.ask(
            "PUT",
            &route,
            &[("idempotency-key", &format!("{}-{earlier}", point.tag))],
            Some(&body),
        );
        let id = reply.json()["id"]
            .as_i64()
            .filter(|_| ![429, 503].contains(&reply.status));
        assert!(id.is_some() || [429, 503].contains(&reply.status), "{route}: {reply:?}");
        let (tag, ttl) = (point.tag.clone(), ttl.as_secs_f64());
        self.submissions.lock().push(Submission {
            tag,
            value,
            ttl,
            asked,
            answered: seconds(),
            id,
        });
        id
    }

    pub fn write_at_random(&self, points: &[Point], mean_pause: Duration, mut rng: Rng) {
        let mut last_commands = HashMap::new();
        while self.is_writing.load(Ordering::Relaxed) {
            sleep(mean_pause.mul_f64(2.0 * rng.f64()));
            let point = &points[rng.usize(..points.len())];
            let longest = if point.values.is_some() { 30_000 } else { 5000 };
            let ttl = Duration::from_millis(rng.choice([100, 1500, longest, longest]).unwrap());
            // Commands all look alike on the wire, so each waits for the end of the one before it.
            if last_commands
                .get(&point.tag)
                .is_some_and(|&id| self.record(id)["finished"].is_null())
            {
                continue;
            }
            if let Some(id) = self.submit(point, ttl).filter(|_| point.values.is_none()) {
                last_commands.insert(&point.tag, id);
            }
        }
    }

    /// Notes every good value on the stream, through every run of the gateway.
    pub fn watch(&self) {
        let agent = ureq::Agent::config_builder().proxy(None).build().new_agent();
        while self.is_watching.load(Ordering::Relaxed) {
            let url = format!("{}/api/v1/stream", self.url.lock());
            let Ok(reply) = agent.get(url).call() else {
                sleep(Duration::from_millis(25));
                continue;
            };
            for line in BufReader::new(reply.into_body().into_reader())
                .lines()
                .map_while(Result::ok)
            {
                let Some(data) = line.strip_prefix("data:") else {
                    continue;
                };
                let data: Value = serde_json::from_str(data).unwrap();
                // A `tags` event is an array, and a `snapshot` holds one.
                let tags = data.as_array().or(data["tags"].as_array()).into_iter().flatten();
                self.observations
                    .lock()
                    .extend(tags.filter(|tag| tag["quality"] == "good").map(|tag| Observation {
                        tag: format!("{}/{}", tag["device"].as_str().unwrap(), tag["tag"].as_str().unwrap()),
                        value: tag["value"].clone(),
                        time: seconds_at(&tag["time"]),
                    }));
            }
        }
    }
}
