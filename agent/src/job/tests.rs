use super::*;
use crate::operator::Registry;

const SAMPLE: &str = r#"
name: sample
params: {input: in.txt, width: 2}
checkpoint: {interval: 10s, dir: state, aligned-timeout: 1s, keep: 2}
groups:
  small: {cpu: 0.5, heap: 64m, managed: 128m, gpu: 0}
stages:
  - {name: out, op: write, from: [counts, words], path: "-", parallelism: 3}
  - {name: lines, op: read, path: "${input}", parallelism: "${width}"}
  - {name: words, op: words, from: lines}
  - {name: counts, op: count, from: words, group: small}
"#;

impl Job {
    pub(crate) fn of(text: &str, params: &[&str]) -> Result<Self, JobError> {
        let params: Vec<Param> = params.iter().map(|param| param.parse().unwrap()).collect();
        Self::parse(text, Path::new("job.yaml"), Path::new("/base"), &params, &Registry::default())
    }
}

#[test]
fn stages_follow_their_inputs_and_take_their_defaults_from_the_first() {
    let job = Job::of(SAMPLE, &["width=3"]).unwrap();
    let describe = |stage: &Stage| {
        let by: Vec<Routing> = stage.inputs.iter().map(|input| input.by).collect();
        format!("{} {} {} {by:?}", stage.name, stage.parallelism, job.groups[stage.group].name)
    };
    assert_eq!(
        Vec::from_iter(job.stages.iter().map(describe)),
        ["lines 3 default []", "words 3 default [Forward]", "counts 3 small [Hash]", "out 3 small [Forward, Forward]"]
    );
    assert_eq!(Job::of(SAMPLE, &[]).unwrap().stages[3].inputs[0].by, Routing::Rebalance);
    let checkpoint = job.checkpoint.unwrap();
    assert_eq!(
        (checkpoint.dir, checkpoint.barriers),
        ("/base/state".into(), Barriers::AlignedFor(Duration::from_secs(1)))
    );
    assert!(job.groups[1].profile.as_ref().unwrap().external.is_empty());
    assert!(job.warnings[0].contains("only some groups have a profile"));
}

#[test]
fn a_parameter_stays_text_whatever_it_holds() {
    for value in ["a\", op: discard}\n# x", "${width}", "007", "null", "[a, b]", "$${"] {
        let job = Job::of(SAMPLE, &[&format!("input={value}")]).unwrap();
        assert_eq!(job.stages[0].settings["path"], value);
    }
    let escaped = Job::of("stages: [{name: a, op: read, path: '$${x} $y ${z}${z}'}]", &["z=1"]).unwrap();
    assert_eq!(escaped.stages[0].settings["path"], "${x} $y 11");
}

#[test]
fn each_mistake_has_its_line_and_a_fix() {
    let cases = [
        ("name: sample", "nmae: sample", 2, "did you mean `name`?"),
        ("name: sample", "mode: bacth", 2, "did you mean `batch`?"),
        ("name: sample", "mode: batch", 4, "a batch job takes no checkpoints"),
        ("input: in.txt", "input: null", 9, "pass `-p input=VALUE`"),
        ("${width}", "${widht}", 9, "did you mean `${width}`?"),
        ("${width}", "${width", 9, "has no `}`"),
        ("\"${input}\"", "${input}", 9, "put a parameter in quotes"),
        ("width: 2", "width: 100000", 9, "from 1 to 32768, not `100000`"),
        ("width: 2", "width: 0", 9, "from 1 to 32768"),
        ("interval: 10s", "interval: 10", 4, "with its unit"),
        ("interval: 10s", "interval: 0s", 4, "at least 1ms"),
        ("dir: state, ", "", 4, "needs `dir`"),
        ("dir: state", "dir: 's3://b/k'", 4, "every agent has mounted"),
        ("keep: 2", "unaligned: false", 4, "remove one"),
        ("cpu: 0.5, ", "", 6, "needs `cpu`"),
        ("cpu: 0.5", "cpu: 0", 6, "`cpu` must be above 0"),
        ("heap: 64m", "heap: 0", 6, "`heap` must be above 0"),
        ("gpu: 0", "gpus: 1", 6, "did you mean `gpu`?"),
        ("stages:", "  small: {cpu: 1, heap: 1m}\nstages:", 7, "also on line 6"),
        ("group: small", "group: smal", 11, "did you mean `small`?"),
        ("op: words", "op: wrods", 10, "did you mean `words`?"),
        ("op: words", "op:words", 10, "put a space after the colon"),
        ("from: lines", "form: lines", 10, "did you mean `from`?"),
        ("from: lines", "from: line", 10, "did you mean `lines`?"),
        (", from: lines", "", 10, "add `from: lines`"),
        ("from: lines", "from: counts", 11, "a cycle, counts -> words -> counts"),
        ("from: lines", "from: words", 10, "a cycle, words -> words"),
        ("from: lines", "from: [lines, lines]", 10, "twice"),
        ("from: lines", "from: lines, by: forward, parallelism: 5", 10, "use `by: rebalance`"),
        ("from: lines", "from: lines, exchange: blocking", 10, "no checkpoint can pass"),
        ("name: counts", "name: words", 11, "on line 10 has this name too"),
        ("name: counts", "name: a/b", 11, "cannot contain `/`"),
        ("op: read,", "op: read, from: words,", 9, "remove `from`"),
        ("op: read,", "op: read, by: hash,", 9, "put it on the stage that reads this one"),
        ("group: small}", "group: small}\n  - {name: more, op: words, from: out}", 12, "emits nothing"),
    ];
    for (right, wrong, line, fix) in cases {
        assert!(SAMPLE.contains(right), "{right}");
        let error = Job::of(&SAMPLE.replacen(right, wrong, 1), &[]).err().expect(wrong).to_string();
        assert!(error.starts_with(&format!("job.yaml:{line}: ")) && error.contains(fix), "{wrong}: {error}");
    }
    assert!(Job::of(SAMPLE, &["inptu=x"]).err().unwrap().to_string().contains("did you mean `input`?"));
}

#[test]
fn limits_are_stated() {
    let stages = |count: usize, parallelism: u32| {
        let stage = |number| format!("- {{name: s{number}, op: generate, parallelism: {parallelism}}}\n");
        Job::of(&format!("stages:\n{}", (0..count).map(stage).collect::<String>()), &[])
            .map(drop)
            .map_err(|error| error.0)
    };
    assert_eq!((stages(1000, 1), stages(8, 32768)), (Ok(()), Ok(())));
    assert!(stages(1001, 1).unwrap_err().contains("at most 1000 stages"));
    assert!(stages(9, 32768).unwrap_err().contains("limit of 262144"));
    let repeated = format!("stages: [{{name: a, op: read, path: '{}'}}]", "${x}".repeat(20));
    assert!(Job::of(&repeated, &[&format!("x={}", "y".repeat(1 << 20))]).err().unwrap().0.contains("16 MiB"));
}

#[test]
fn a_mutated_file_is_planned_or_refused() {
    let mut random = fastrand::Rng::with_seed(2);
    let mut planned = 0;
    let cases = std::env::var("PENSTOCK_SEEDS").map_or(1500, |cases| cases.parse().unwrap());
    for _ in 0..cases {
        let mut bytes = SAMPLE.as_bytes().to_vec();
        for _ in 0..random.usize(1..3) {
            let at = random.usize(..bytes.len());
            bytes[at] = *random.choice(b"\n 019-.,:${}[]\"&*~a\xC3").unwrap();
        }
        bytes.truncate(random.usize(..4 * bytes.len()));
        match Job::of(&String::from_utf8_lossy(&bytes), &[]) {
            Ok(job) => planned += crate::plan::Plan::new(&job, &Default::default()).regions.len(),
            Err(error) => assert!(error.0.starts_with("job.yaml") && !error.0.contains('\n'), "{error}"),
        }
    }
    assert!((1..cases).contains(&planned));
}
