name: sort
groups:
  sorting: {cpu: 1, heap: 16m, managed: "${managed}"}
stages:
  - {name: lines, op: read, path: "${input}", group: sorting}
  - {name: sorted, op: sort, from: lines}
  - {name: out, op: write, from: sorted, path: "${output}"}
