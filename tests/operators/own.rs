use std::path::Path;
use std::process::Command;

use crate::support::{Running, Sandbox, project_file};

#[test]
fn the_example_runs_a_job_with_its_own_operator() {
    let example = Path::new(env!("CARGO_BIN_EXE_penstock")).with_file_name("examples/own_operator");
    assert!(example.exists(), "`cargo test` without a choice of targets builds {}", example.display());
    let sandbox = Sandbox::new();
    sandbox.write("in", "one three four\nseventeen six\n");
    let job = project_file("agent/examples/own_operator.yaml");
    let args = ["run", job.to_str().unwrap(), "-p", "input=in"];

    let mut command = Command::new(example);
    command.args(args).current_dir(sandbox.path("")).env("TMPDIR", sandbox.path("tmp")).env_remove("PENSTOCK_CONF_DIR");
    assert_eq!(Running::start(&mut command).wait().succeeded().stdout, "three\nseventeen\n");
    sandbox.run(&args).failed(2, &["own_operator.yaml:6", "no operator `longest`"]);
}
