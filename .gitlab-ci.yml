# Runs in a pipeline schedule, which is set up under Build > Pipeline schedules.
fuzz:
  image: rust:1.95
  timeout: 2h
  rules:
    - if: $CI_PIPELINE_SOURCE == "schedule"
  cache:
    key: fuzz-corpus
    paths: [fuzz/corpus]
    when: always
  script:
    - cargo install --locked cargo-fuzz
    - fuzz/nightly 3600
  artifacts:
    when: always
    paths: [reports/fuzz, fuzz/artifacts]
    reports:
      junit: reports/fuzz/junit.xml
