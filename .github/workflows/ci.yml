name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 4 * * 1"

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    container:
      # The supported release; and once a week the newest, to learn early of what it breaks.
      image: firedrakeproject/firedrake-vanilla-default:${{ github.event_name == 'schedule' && 'latest' || '2026.10.0' }}
    steps:
      - uses: actions/checkout@v4
      - name: Make an environment on top of the image's Firedrake
        run: |
          apt-get update
          apt-get install -y --no-install-recommends git make python3-venv \
            libgl1 libglu1-mesa libxcursor1 libxft2 libxinerama1
          python3 -m venv --system-site-packages /opt/htr
          echo /opt/htr/bin >> "$GITHUB_PATH"
      - name: Lint and test
        run: bash .ci/run
      - name: Run the long tests too
        if: github.event_name == 'schedule'
        run: make test-all
