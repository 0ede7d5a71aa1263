//! Synchronous sampling: a broadcast has every controller on the line take a sample, and each is then asked for it.

use crate::model::{Service, Space, Span};
use crate::south::polled::Dialect;
use crate::south::protocol::{Request, apoelmos};

const SAMPLE: Space = Space::Service(Service::Sample);
/// A chart can hold 246 bytes, which take a quarter of a second to read.
const MAX_BYTES_AROUND_WRITE: u16 = 64;

pub struct SamplingDialect;

impl Dialect for SamplingDialect {
    fn preparation(&self, request: &Request) -> Option<Request> {
        let take_sample = || Request {
            address: apoelmos::BROADCAST,
            span: Span::new(SAMPLE, 0, 0),
            write: Some(Vec::new()),
            ..*request
        };
        (request.span.space == SAMPLE).then(take_sample)
    }

    /// A sample's first byte is 1 if the sample is new.
    fn accepts(&self, span: Span, data: &[u8]) -> bool {
        span.space != SAMPLE || data.first() == Some(&1)
    }

    /// Every variant has this service, whichever charts it has.
    fn probe(&self) -> Option<Span> {
        Some(Span::new(Space::Service(Service::State), 0, 5))
    }

    fn max_read_around_write(&self) -> u16 {
        MAX_BYTES_AROUND_WRITE
    }
}
