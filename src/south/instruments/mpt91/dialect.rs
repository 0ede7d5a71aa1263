//! The steps of all ramp programs share their codes. Writing a program's number to a selector chooses that page.

use crate::model::{Protocol, Space, Span};
use crate::profile::ascii;
use crate::south::polled::Dialect;
use crate::south::protocol::Request;

pub struct PagedDialect;

impl Dialect for PagedDialect {
    /// The page is selected before each use, since anyone may have changed it at the panel.
    fn preparation(&self, request: &Request) -> Option<Request> {
        let Space::Code { page: Some(page), .. } = request.span.space else {
            return None;
        };
        let Protocol::Mect { page_code: Some(code) } = request.protocol else {
            return None;
        };
        let selector = Span::new(Space::Code { code, page: None }, 0, 1);
        Some(Request {
            span: selector,
            write: Some(ascii::write_decimal(page.into())),
            ..*request
        })
    }
}
