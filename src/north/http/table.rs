//! Rows as JSON or as CSV.

use axum::http::{HeaderValue, header};
use axum::response::Response;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::sink;
use crate::model::Value;

#[derive(Clone, Copy, Debug, Default, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    #[default]
    Json,
    Csv,
}

/// A row that can also be a line of CSV.
pub trait Row: Serialize + Send {
    fn cells(self) -> Vec<Option<Value>>;
}

/// `name` is what a browser calls the CSV file; it is made of ids and tag names.
pub fn respond(
    format: Format,
    name: &str,
    columns: &[&str],
    rows: impl Iterator<Item = impl Row> + Send + 'static,
) -> Response {
    if let Format::Json = format {
        return sink::json_array(rows);
    }
    let heading = columns.join(",");
    let mut response = sink::respond("text/csv; charset=utf-8", |mut sink| async move {
        write!(sink, "{heading}\r\n");
        for row in rows {
            write!(
                sink,
                "{}\r\n",
                row.cells().iter().map(cell).collect::<Vec<_>>().join(",")
            );
            sink.pace().await?;
        }
        Ok(sink)
    });
    if let Ok(disposition) = HeaderValue::try_from(format!("attachment; filename=\"{name}.csv\"")) {
        response.headers_mut().insert(header::CONTENT_DISPOSITION, disposition);
    }
    response
}

/// An apostrophe keeps a spreadsheet from running text as a formula. Numbers keep their minus sign.
fn cell(value: &Option<Value>) -> String {
    let Some(Value::Text(text)) = value else {
        return value.as_ref().map(Value::to_string).unwrap_or_default();
    };
    let formula = text.starts_with(['\t', '\r']) || text.trim_start().starts_with(['=', '+', '-', '@']);
    let guard = if formula { "'" } else { "" };
    if text.contains([',', ';', '\t', '"', '\r', '\n']) {
        format!("\"{guard}{}\"", text.replace('"', "\"\""))
    } else {
        format!("{guard}{text}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_never_becomes_a_formula_or_a_second_cell() {
        for (text, written) in [
            ("running", "running"),
            ("=1+1", "'=1+1"),
            (" @sum", "' @sum"),
            ("-5", "'-5"),
            ("a;=1", "\"a;=1\""),
            ("+\"x\",y", "\"'+\"\"x\"\",y\""),
        ] {
            assert_eq!(cell(&Some(Value::text(text))), written);
        }
        assert_eq!(cell(&Some(Value::Float(-12.5))), "-12.5");
        assert_eq!(cell(&None), "");
    }
}
