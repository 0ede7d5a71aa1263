//! The steps that one kind of instrument needs beyond plain requests and replies. `south::instruments` has them.

use super::job::IndirectRoute;
use crate::model::{Space, Span};
use crate::profile::Profile;
use crate::south::protocol::Request;

pub trait Dialect: Sync {
    /// A request that must be sent before `request`. If it goes to the device itself, no other frame comes between
    /// the two. If it is a broadcast, it serves every device that needs it. It is sent without a permit, so it must
    /// not be one that [changes the instrument](Request::changes_the_instrument).
    fn preparation(&self, _request: &Request) -> Option<Request> {
        None
    }

    /// Whether the data of a valid reply can be used.
    fn accepts(&self, _span: Span, _data: &[u8]) -> bool {
        true
    }

    /// A read that every such device answers, to see whether it is there.
    fn probe(&self) -> Option<Span> {
        None
    }

    /// A write reads the whole block of each tag that it checks, unless the block has more addresses than this.
    fn max_read_around_write(&self) -> u16 {
        u16::MAX
    }

    /// The way to write tags that are not written at their own addresses.
    fn indirect_route(&self, _profile: &Profile) -> Option<Box<dyn IndirectRoute>> {
        None
    }
}

/// For an instrument that needs no steps of its own.
pub struct PlainDialect;

impl Dialect for PlainDialect {}

pub type ChooseDialect = fn(&Profile) -> &'static dyn Dialect;

/// Whether a read of `span` is a single frame that always gets the same kind of answer.
pub fn is_plain_read(span: Span) -> bool {
    match span.space {
        Space::Input | Space::Holding | Space::Coil | Space::Discrete | Space::Status | Space::ByteTable(_) => true,
        Space::Code { page, .. } => page.is_none(),
        Space::Service(_) => false,
    }
}
