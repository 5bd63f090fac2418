# Each preset is a source without its topic. docs/existing-events.md says what each was checked against.

halfwidth:
  ids: ids
  assignments:
    has: variant
    experiment_id: experiment_id
    unit_id: unit_id
    variant: variant
    timestamp: timestamp
    covariates: covariates
    attributes: attributes
  outcomes:
    unit_id: unit_id
    metric: metric
    value: [value, {constant: 1}]
    timestamp: timestamp
    event_id: event_id
    experiment_id: experiment_id

segment:
  batches: batch
  assignments:
    where: {type: track, event: Experiment Viewed}
    experiment_id: [properties.experiment_id, properties.experimentId]
    variant: [properties.variation_id, properties.variationId]
    unit_id: [userId, anonymousId]
    timestamp: timestamp
  outcomes:
    where: {type: track}
    unless: {event: Experiment Viewed}
    unit_id: [userId, anonymousId]
    metric: event
    value: [properties.revenue, properties.value, {constant: 1}]
    timestamp: timestamp
    event_id: messageId

growthbook:
  assignments:
    where: {event_name: Experiment Viewed}
    experiment_id: properties_json.experimentId
    variant: properties_json.variationId
    unit_id: [user_id, device_id]
  outcomes:
    has: event_name
    unless: {event_name: [Experiment Viewed, Feature Evaluated]}
    unit_id: [user_id, device_id]
    metric: event_name

eppo:
  assignments:
    experiment_id: experiment
    variant: variation
    unit_id: subject
    timestamp: timestamp

statsig:
  batches: data
  assignments:
    - where: {eventName: "statsig::experiment_exposure"}
      unless: {metadata.ruleID: "*override*", statsigMetadata.ruleID: "*override*"}  # who was not randomized
      experiment_id: [metadata.config, statsigMetadata.config]
      variant: [metadata.experimentGroupName, statsigMetadata.experimentGroupName]
      unit_id: &statsig_unit [userID, user.userID, user.customIDs.stableID, statsigMetadata.stableID]
      timestamp: timestamp
    # `config` is the layer here. A unit in none of its experiments has no `allocatedExperiment`, and is skipped.
    - where: {eventName: "statsig::layer_exposure"}
      unless:
        metadata.ruleID: &statsig_unassigned [default, disabled, "*override*"]
        statsigMetadata.ruleID: *statsig_unassigned
        metadata.isExplicitParameter: false
      experiment_id: [metadata.allocatedExperiment, statsigMetadata.allocatedExperiment]
      variant: [metadata.experimentGroupName, statsigMetadata.experimentGroupName, metadata.ruleID]
      unit_id: *statsig_unit
      timestamp: [timestamp, time]
  outcomes:
    has: eventName
    unless: {eventName: "statsig::*"}
    unit_id: *statsig_unit
    metric: eventName
    value: [value, {constant: 1}]
    timestamp: [timestamp, time]
    event_id: timeUUID

unleash:
  assignments:
    where: {eventType: getVariant}
    unless: {variant: disabled, enabled: false}  # a caller's own fallback has any name
    experiment_id: featureName
    variant: variant
    unit_id: [context.userId, context.sessionId]

# PostHog's own capture topic holds the whole event as text in `data`.
posthog:
  batches: batch
  assignments:
    # With a variant key, the response is only the flag's value, and a control's may be false.
    - &posthog_exposure
      where: {event: &posthog_events [$feature_flag_called, $experiment_exposure]}
      experiment_id: [properties.$feature_flag, data.properties.$feature_flag]
      variant: [properties.$feature_flag_variant_key, data.properties.$feature_flag_variant_key]
      unit_id: [distinct_id, properties.distinct_id]
      timestamp: timestamp
    - <<: *posthog_exposure
      where:
        event: *posthog_events
        properties.$feature_flag_variant_key: null
        data.properties.$feature_flag_variant_key: null
        properties.$feature_flag_reason_code: [experiment_split, null]
        data.properties.$feature_flag_reason_code: [experiment_split, null]
      unless: {properties.$feature_flag_response: false, data.properties.$feature_flag_response: false}
      variant: [properties.$feature_flag_response, data.properties.$feature_flag_response]
  outcomes:
    has: event
    unless: {event: *posthog_events}
    unit_id: [distinct_id, properties.distinct_id]
    metric: event
    timestamp: timestamp
    event_id: uuid

opentelemetry:
  assignments:
    - &evaluation
      where:
        name: feature_flag.evaluation
        attributes.feature_flag.result.reason: [split, SPLIT, null]
        attributes.feature_flag.evaluation.reason: [split, SPLIT, null]
        attributes.error.type: null
      experiment_id: attributes.feature_flag.key
      variant: [attributes.feature_flag.result.variant, attributes.feature_flag.variant]
      unit_id: attributes.feature_flag.context.id
      timestamp: timestamp
    # flagd gives this reason for a random split. From other providers it means a rule, which is not random.
    - <<: *evaluation
      where:
        name: feature_flag.evaluation
        attributes.feature_flag.provider.name: &flagd ["flagd*", "flagD*", "Flagd*"]
        attributes.feature_flag.result.reason: &targeted [targeting_match, TARGETING_MATCH]
        attributes.error.type: null
    - <<: *evaluation
      where:
        name: feature_flag.evaluation
        attributes.feature_flag.provider_name: *flagd
        attributes.feature_flag.evaluation.reason: *targeted
        attributes.error.type: null

ga4:
  assignments:
    where: {event_name: experiment_viewed}
    experiment_id: [event_params.experiment_id.string_value, event_params.experiment_id.int_value]
    variant: [event_params.variation_id.string_value, event_params.variation_id.int_value]
    unit_id: user_pseudo_id
    timestamp: event_timestamp
  outcomes:
    has: event_name
    unless: {event_name: experiment_viewed}
    unit_id: user_pseudo_id
    metric: event_name
    value:
      - event_params.value.double_value
      - event_params.value.int_value
      - event_params.value.string_value
      - ecommerce.purchase_revenue
      - {constant: 1}
    timestamp: event_timestamp
