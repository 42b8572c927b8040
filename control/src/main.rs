//! The `skink` command.

fn main() -> std::process::ExitCode {
    skink_control::main()
}
