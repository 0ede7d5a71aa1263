//! The `tagwire` program.

fn main() -> std::process::ExitCode {
    tagwire::main()
}
