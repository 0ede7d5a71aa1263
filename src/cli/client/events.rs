//! Reading server-sent events.

use std::io::{self, BufRead, Read};

use super::MAX_REPLY_BYTES;

#[derive(Debug, PartialEq, Eq)]
pub struct Message {
    pub name: String,
    pub data: String,
}

/// The next whole event, or `None` at the end of the stream.
pub(super) fn next_message(stream: &mut impl BufRead) -> io::Result<Option<Message>> {
    let mut stream = stream.take(MAX_REPLY_BYTES);
    let (mut name, mut data, mut line) = (None, String::new(), String::new());
    loop {
        line.clear();
        stream.read_line(&mut line)?;
        let Some(line) = line.strip_suffix('\n').map(|line| line.trim_end_matches('\r')) else {
            return Ok(None);
        };
        let (field, value) = line.split_once(':').unwrap_or((line, ""));
        let value = value.strip_prefix(' ').unwrap_or(value);
        match field {
            "event" => name = Some(value.to_owned()),
            "data" => data.extend([value, "\n"]),
            _ if line.is_empty() => {
                let name = name.take();
                if data.pop().is_some() {
                    return Ok(Some(Message {
                        name: name.unwrap_or_else(|| "message".to_owned()),
                        data,
                    }));
                }
                stream.set_limit(MAX_REPLY_BYTES);
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_events_are_returned() {
        let mut stream = &b": alive\n\nevent: tags\r\ndata: [1,\r\ndata:2]\r\n\r\ndata: x\n\nevent: cut\ndata: [\n"[..];
        let message = |name: &str, data: &str| {
            Some(Message {
                name: name.to_owned(),
                data: data.to_owned(),
            })
        };
        assert_eq!(next_message(&mut stream).unwrap(), message("tags", "[1,\n2]"));
        assert_eq!(next_message(&mut stream).unwrap(), message("message", "x"));
        assert_eq!(next_message(&mut stream).unwrap(), None);
    }
}
