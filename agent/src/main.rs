//! The `penstock` command.

fn main() -> std::process::ExitCode {
    penstock::main(penstock::operator::Registry::default())
}
