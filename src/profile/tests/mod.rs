//! The built-in profiles against their manuals, and users' profiles against their errors.

mod coverage;
mod data_types;
mod decoding;
mod errors;
mod limits;
mod meaning;
mod round_trip;

use std::collections::HashMap;

use super::{Profile, Site, built_in};
use crate::model::source::Source;
use crate::model::{Quality, Reading, Space, Span, TagIndex, Value, WriteRejection};
use crate::south::instruments::DRIVERS;

/// A built-in profile, or the text of a user's. `options` is TOML.
fn load(profile: &str, options: &str) -> Profile {
    let source = built_in(profile).unwrap_or(Source {
        name: "own.toml".to_owned(),
        text: profile.to_owned(),
    });
    Profile::from_toml(
        &source,
        &Site {
            options: options.parse().unwrap(),
            ..Site::default()
        },
        DRIVERS,
    )
    .unwrap()
}

/// As a client would write it.
fn value(text: &str) -> Value {
    text.parse()
        .map(Value::Bool)
        .ok()
        .or_else(|| Value::parse_number(text))
        .unwrap_or_else(|| Value::text(text))
}

fn code(letters: &str) -> Span {
    Span::new(
        Space::Code {
            code: letters.as_bytes().try_into().unwrap(),
            page: None,
        },
        0,
        1,
    )
}

/// An instrument's memory, and the readings that a profile makes of it. What was never put there is unread.
struct Device {
    profile: Profile,
    /// The bytes at each single address.
    memory: HashMap<Span, Vec<u8>>,
    values: Vec<Reading>,
}

impl Device {
    fn new(profile: &str, options: &str) -> Self {
        let profile = load(profile, options);
        let values = vec![Err(Quality::Unread); profile.all_tags().len()];
        Self {
            profile,
            memory: HashMap::new(),
            values,
        }
    }

    fn cells(span: Span) -> impl Iterator<Item = Span> {
        (0..span.count).map(move |offset| Span {
            start: span.start + offset,
            count: 1,
            ..span
        })
    }

    fn data(&self, span: Span) -> Option<Vec<u8>> {
        Some(
            Self::cells(span)
                .map(|cell| self.memory.get(&cell).cloned())
                .collect::<Option<Vec<_>>>()?
                .concat(),
        )
    }

    fn put(&mut self, span: Span, data: &[u8]) -> &mut Self {
        assert_eq!(data.len(), span.bytes(), "{span}");
        self.memory
            .extend(Self::cells(span).zip(data.chunks(span.space.width()).map(<[u8]>::to_vec)));
        for index in 0..self.values.len() {
            let own = self.profile.tag(index).wire().map(|wire| wire.span);
            if own.is_some_and(|own| own.module == span.module && own.overlaps(span)) {
                self.refresh(index);
            }
        }
        self
    }

    fn refresh(&mut self, index: TagIndex) {
        let wire = self.profile.tag(index).wire();
        let raw = wire.and_then(|wire| Some(wire.coding.load(wire.span.space, &self.data(wire.span)?)));
        let reading = self
            .profile
            .evaluate(index, raw.unwrap_or(Err(Quality::Unread)), &self.values);
        if std::mem::replace(&mut self.values[index], reading) != self.values[index] {
            self.profile
                .dependents(index)
                .to_vec()
                .into_iter()
                .for_each(|reader| self.refresh(reader));
        }
    }

    /// Registers from a wire address on. Negative numbers are two's complement.
    fn words(&mut self, module: u8, space: Space, start: u16, words: &[i32]) -> &mut Self {
        let data: Vec<u8> = words.iter().flat_map(|word| (*word as u16).to_be_bytes()).collect();
        self.put(
            Span {
                module,
                ..Span::new(space, start, words.len() as u16)
            },
            &data,
        )
    }

    fn holding(&mut self, start: u16, words: &[i32]) -> &mut Self {
        self.words(0, Space::Holding, start, words)
    }

    fn bytes(&mut self, space: Space, start: u16, data: &[u8]) -> &mut Self {
        self.put(Span::new(space, start, data.len() as u16), data)
    }

    fn codes(&mut self, texts: &[(&str, &str)]) -> &mut Self {
        texts.iter().fold(self, |device, (letters, text)| {
            device.put(code(letters), format!("{text:>6}").as_bytes())
        })
    }

    fn index(&self, name: &str) -> TagIndex {
        self.profile
            .find(name)
            .unwrap_or_else(|| panic!("there is no tag {name}"))
    }

    /// Each tag shows this value and unit, or this quality.
    #[track_caller]
    fn shows(&mut self, expected: &[(&str, &str)]) -> &mut Self {
        for (name, expected) in expected {
            let index = self.index(name);
            let shown = match (&self.values[index], self.profile.meta(index, &self.values).unit) {
                (Ok(value), Some(unit)) => format!("{value} {unit}"),
                (Ok(value), None) => value.to_string(),
                (Err(quality), _) => quality.to_string(),
            };
            assert_eq!(shown, *expected, "{name}");
        }
        self
    }

    /// Where a write would go, and the bytes that it would leave there.
    fn encode(&self, index: TagIndex, value: &Value) -> Result<(Span, Vec<u8>), WriteRejection> {
        let encoded = self.profile.encode(index, value, &self.values)?;
        let wire = self.profile.tag(encoded.tag).wire().unwrap();
        let old = self
            .data(wire.span)
            .and_then(|data| wire.coding.load(wire.span.space, &data).ok());
        Ok((
            wire.span,
            wire.coding
                .store(wire.span, wire.coding.merge(old.unwrap_or(0), encoded.raw)),
        ))
    }

    #[track_caller]
    fn sends(&mut self, name: &str, given: &str, data: &[u8]) -> &mut Self {
        assert_eq!(
            self.encode(self.index(name), &value(given)).map(|(_, data)| data),
            Ok(data.to_vec()),
            "{name}"
        );
        self
    }

    #[track_caller]
    fn refuses(&mut self, name: &str, given: &str, why: &str) -> &mut Self {
        let rejection = self.encode(self.index(name), &value(given)).expect_err(name);
        assert!(rejection.detail.contains(why), "{rejection}");
        self
    }
}
