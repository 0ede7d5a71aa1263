//! `openapi.yaml`. A test generates it from the handlers, and the daemon serves the file.

use axum::http::header;
use axum::response::IntoResponse;

const FILE: &str = include_str!("../../../openapi.yaml");

/// This description
#[utoipa::path(get, path = "/openapi.yaml", tag = "gateway", responses(
    (status = 200, description = "OpenAPI 3.1", content_type = "application/yaml"),
))]
pub async fn get_openapi() -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "application/yaml")], FILE)
}

#[cfg(test)]
mod tests {
    use utoipa::OpenApi;
    use utoipa::openapi::path::{Operation, ParameterBuilder, ParameterIn};
    use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme};
    use utoipa::openapi::{Content, ObjectBuilder, Ref, RefOr, Required, Response, Type};

    use super::FILE;
    use crate::api::{Lagged, Problem, Ready, Snapshot, TagChange};
    use crate::live::TraceFrame;
    use crate::north::http::{access, described_routes, problem};

    #[derive(OpenApi)]
    #[openapi(
        info(description = "Tags, history and writes of one tagwire gateway. Errors are RFC 9457 problem documents."),
        components(schemas(Problem, Snapshot, Ready, TagChange, Lagged, TraceFrame))
    )]
    struct BaseDocument;

    /// The variable segments of all paths, each with its type and description.
    const SEGMENTS: [(&str, Type, &str); 5] = [
        ("device", Type::String, "A device's id."),
        ("tag", Type::String, "A tag's name."),
        ("bus", Type::String, "A bus's id."),
        ("id", Type::Integer, "A write's id."),
        ("n", Type::Integer, "A program's number."),
    ];

    /// Adds what follows from the path, and what the layers around every handler may answer.
    fn complete(path: &str, operation: &mut Operation) {
        for (name, kind, description) in SEGMENTS.into_iter().rev() {
            if path.contains(&format!("{{{name}}}")) {
                let segment = ParameterBuilder::new()
                    .name(name)
                    .parameter_in(ParameterIn::Path)
                    .required(Required::True)
                    .description(Some(description))
                    .schema(Some(ObjectBuilder::new().schema_type(kind)));
                operation
                    .parameters
                    .get_or_insert_default()
                    .insert(0, segment.build().into());
            }
        }
        let mut errors = vec![("403", "The caller may not do this")];
        if access::needs_token(path) {
            let token = SecurityRequirement::new("token", [""; 0]);
            operation.security = Some(vec![token, SecurityRequirement::default()]);
            errors.extend([
                ("400", "A parameter is unknown or wrong"),
                ("401", "The token is missing or unknown"),
                ("503", "It cannot be answered just now"),
            ]);
        }
        let responses = &mut operation.responses.responses;
        for (status, description) in errors {
            responses
                .entry(status.to_owned())
                .or_insert_with(|| Response::new(description).into());
        }
        if let Some(RefOr::T(response)) = responses.get_mut("200")
            && let Some(stream) = response.content.get_mut("text/event-stream")
        {
            *stream = Content::new(Some(server_sent_event())).into();
        }
        for (_, response) in responses.range_mut("400".to_owned()..) {
            if let RefOr::T(response) = response
                && response.content.is_empty()
            {
                let content = Content::new(Some(Ref::from_schema_name("Problem")));
                response.content.insert(problem::MEDIA_TYPE.to_owned(), content.into());
            }
        }
    }

    /// OpenAPI 3.1 cannot describe a sequence, so tools take a stream's schema for that of each event.
    fn server_sent_event() -> ObjectBuilder {
        let text = |description| {
            ObjectBuilder::new()
                .schema_type(Type::String)
                .description(Some(description))
        };
        let event = ObjectBuilder::new()
            .property("event", text("Its name."))
            .required("event");
        event.property("data", text("One line of JSON.")).required("data")
    }

    fn generate() -> String {
        let mut api = BaseDocument::openapi().merge_from(described_routes().into_openapi());
        api.info.contact = None;
        let mut token = Http::new(HttpAuthScheme::Bearer);
        token.description = Some("The secret of an `[[http.token]]`. Not needed if none is configured.".to_owned());
        api.components
            .get_or_insert_default()
            .add_security_scheme("token", SecurityScheme::Http(token));
        for (path, item) in &mut api.paths.paths {
            for operation in [&mut item.get, &mut item.put, &mut item.post, &mut item.delete]
                .into_iter()
                .flatten()
            {
                complete(path, operation);
            }
        }
        format!("# Generated by: {COMMAND}\n{}", api.to_yaml().unwrap())
    }

    const COMMAND: &str = "UPDATE_OPENAPI=1 cargo test --lib openapi";

    #[test]
    fn the_file_is_up_to_date() {
        if std::env::var_os("UPDATE_OPENAPI").is_some() {
            std::fs::write(concat!(env!("CARGO_MANIFEST_DIR"), "/openapi.yaml"), generate()).unwrap();
        } else {
            assert!(generate() == FILE, "openapi.yaml is out of date; run {COMMAND}");
        }
    }
}
