name: Set up idlecache
description: Installs idlecache, so that later steps can put `idlecache run --` in front of their builds.

inputs:
  upstream:
    description: The deployment's URL. Without it, the cache is a directory on the runner.
  token:
    description: A token for the deployment, from a secret. Without it, the job needs the permission `id-token` to write.
  archive:
    description: The URL or path of an archive from infra/release. Without it, this revision is compiled once and cached.
  sha256:
    description: The archive's checksum. A URL needs it.
  keep-local-cache:
    description: With `true`, the gateway's local cache is kept between jobs, so that outputs can move as deltas.
    default: 'false'

runs:
  using: composite
  steps:
    - id: build
      if: inputs.archive == ''
      shell: bash
      run: '"$GITHUB_ACTION_PATH/infra/action" key'
    - if: inputs.archive == ''
      uses: actions/cache@v4
      with:
        path: ${{ runner.temp }}/idlecache/bin
        key: ${{ steps.build.outputs.key }}
    # Each job saves its own, and starts from the latest. What comes from there is verified like any download.
    - if: inputs.keep-local-cache == 'true' && inputs.upstream != ''
      uses: actions/cache@v4
      with:
        path: ${{ runner.temp }}/idlecache/gateway
        key: idlecache-local-${{ runner.os }}-${{ runner.arch }}-${{ github.job }}-${{ github.run_id }}-${{ github.run_attempt }}
        restore-keys: idlecache-local-${{ runner.os }}-${{ runner.arch }}-${{ github.job }}-
    - shell: bash
      run: '"$GITHUB_ACTION_PATH/infra/action" install'
      env:
        UPSTREAM: ${{ inputs.upstream }}
        TOKEN: ${{ inputs.token }}
        ARCHIVE: ${{ inputs.archive }}
        SHA256: ${{ inputs.sha256 }}
        KEEP_LOCAL_CACHE: ${{ inputs.keep-local-cache }}
