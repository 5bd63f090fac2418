# Stops the experiment in GrowthBook as lost, for all of its variants. Its feature then serves what it would without
# that experiment. GrowthBook wants its own id, so give the definition `labels: {growthbook_id: exp_abc123}`.
#
#   halfwidth notify --request examples/flags/growthbook.yaml \
#     --only guardrail,variant_retired --from now --give-up-after 1m
#
# GROWTHBOOK_URL is https://api.growthbook.io, or your own API host, without /api. GROWTHBOOK_TOKEN is an API key that
# may stop experiments.
#
# It has not been run, only read against:
# https://docs.growthbook.io/api/experiments/operation/postExperimentStop
# https://github.com/growthbook/growthbook/blob/8f1db4456915a8e7b7faf23d5632ca7219d2f469/packages/back-end/src/services/experimentChanges/changeExperimentStatus.ts
method: POST
url: ${env.GROWTHBOOK_URL}/api/v1/experiments/${labels.growthbook_id}/stop
headers:
  Authorization: Bearer ${env.GROWTHBOOK_TOKEN}
body:
  results: lost
  enableTemporaryRollout: false
  reason: ${summary}
accept: [409]  # it is not running, as after an earlier stop
