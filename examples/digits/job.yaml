# Recognises handwritten digits on two GPUs. examples/digits/run starts two agents and runs this on them.
name: digits
groups:
  gpus: {cpu: 1, heap: 1g, gpu: 1}
  host: {cpu: 1, heap: 512m, managed: 32m}
stages:
  - name: images
    op: exec
    protocol: framed
    command: [python3, examples/digits/images.py]
    env: {PYTHONPATH: python}
    group: host
  - name: recognise
    op: exec
    from: images
    protocol: framed
    command: [python3, examples/digits/recognise.py]
    env: {PYTHONPATH: python, OMP_NUM_THREADS: 1}
    parallelism: 2
    group: gpus
  - {name: score, op: count, from: recognise, parallelism: 1, group: host}
  - {name: out, op: write, from: score, path: "-"}
