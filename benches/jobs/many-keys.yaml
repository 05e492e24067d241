# Far more distinct keys than fit in the budget, so the count spills.
name: many-keys
groups:
  small: {cpu: 1, heap: 16m, managed: 16m}
stages:
  - {name: lines, op: read, path: "${input}", group: small}
  - {name: words, op: words, from: lines}
  - {name: counts, op: count, from: words}
  - {name: out, op: write, from: counts, path: "${output}"}
