//! The `train` command.

fn main() -> std::process::ExitCode {
    autostep::main()
}
