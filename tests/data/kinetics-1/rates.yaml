description: |-
  mueller-brown
  Valid only from 656 to 4410 K, with a largest misfit of 3.7 %: 3 Arrhenius
  terms for the uniform rates.
  The misfit leaves out the error of the rates themselves, which are those of
  the high-pressure limit. They include the symmetry factor 1.
generator: instnb 0.1.0
format_version: 1
fit: {method: uniform, T-min: 656.0, T-max: 4410.0, misfit: 0.0363}
units: {length: cm, time: s, quantity: mol, activation-energy: cal/mol}
reactions:
- equation: "A => B"
  rate-constant: {A: 3.140354e-12, b: 4.030054, Ea: -6099.4466}
  duplicate: true
  note: "Valid only from 656 to 4410 K, with a largest misfit of 3.7 %: 3 Arrhenius terms for the uniform rates."
- equation: "A => B"
  rate-constant: {A: 1.858107e-40, b: 13.107145, Ea: -914.8375}
  duplicate: true
  note: "Valid only from 656 to 4410 K, with a largest misfit of 3.7 %: 3 Arrhenius terms for the uniform rates."
- equation: "A => B"
  rate-constant: {A: 9.791273e-02, b: 3.720965, Ea: 72979.8461}
  duplicate: true
  note: "Valid only from 656 to 4410 K, with a largest misfit of 3.7 %: 3 Arrhenius terms for the uniform rates."
