# Every page load reports its time at once, so each unit counts at its first outcome, with no window.
id: load-time
variants: {control: 0.5, cdn: 0.5}
metrics:
  - {name: load_ms, cap: 10000, better: lower}
design: {rule: fixed_width, half_width: 10}
