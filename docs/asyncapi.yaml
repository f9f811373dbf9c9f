asyncapi: 3.0.0
info:
  title: Sunahead device
  version: "1"
  description: >-
    Every topic that a device publishes or reads. `sunahead` is the default of mqtt.topic_prefix.
    Times are UTC. New keys may appear in any JSON message; `schema` rises only when a key is removed
    or changes its meaning.
defaultContentType: application/json

servers:
  embedded:
    host: 127.0.0.1:1883
    protocol: mqtt
    protocolVersion: 3.1.1
    description: The broker that a device starts when the site file names none.

channels:
  forecast:
    address: sunahead/{site}/forecast
    description: The latest forecast. Sent each minute and on reconnecting; expires at valid_until.
    parameters: &site
      site: {description: site.name in the site file}
    messages:
      message: {$ref: "#/components/messages/forecast"}
  status:
    address: sunahead/{site}/status
    description: Health and heartbeat. Sent each minute, on reconnecting, on stopping, and as the last will.
    parameters: *site
    messages:
      message: {payload: {$ref: "#/components/schemas/status"}}
  alert:
    address: sunahead/{site}/alert
    description: >-
      The ramp alerts that stand. Sent each minute while there are any, once when the last clears,
      when `usable` changes, and on connecting.
    parameters: *site
    messages:
      message: {payload: {$ref: "#/components/schemas/alert"}}
  history:
    address: sunahead/{site}/history
    description: Forecasts that the broker missed or a historian asked for, oldest first. Never for control.
    parameters: *site
    messages:
      message: {$ref: "#/components/messages/forecast"}
  historyRequest:
    address: sunahead/{site}/history/request
    description: Asks for stored forecasts to be sent to history again. At most 1024 bytes; ignored if retained.
    parameters: *site
    messages:
      message:
        payload:
          type: object
          required: [from]
          properties:
            from: {type: string, format: date-time, description: "The first issue time wanted, with Z or an offset."}
            until: {type: [string, "null"], format: date-time, description: "The last. Default: no limit."}
            id: {type: [string, integer, "null"], description: Repeated in the reply.}
  historyReply:
    address: sunahead/{site}/history/reply
    description: Ends the answer to a request.
    parameters: *site
    messages:
      message:
        payload:
          type: object
          required: [schema, id, count, error]
          properties:
            schema: {const: 1}
            id: {type: [string, integer, "null"]}
            count: {type: integer, description: Forecasts sent.}
            error: {type: [string, "null"], description: Why the answer is incomplete.}
  doctor:
    address: sunahead/{site}/doctor
    description: Test messages that `sunahead doctor` sends to itself. Not for any other use.
    parameters: *site
    messages:
      message: {contentType: application/octet-stream}
  flat:
    address: sunahead/{site}/flat/{name}
    description: One number of the forecast, each minute, when mqtt.flat_topics is true.
    parameters:
      site: {description: site.name in the site file}
      name:
        description: One or more topic levels, listed in mqtt.md.
        examples: [power/15min/p05, block/15min/1/p05, set_point/power, present, availability, usable, valid_until]
    messages:
      message: {contentType: text/plain, payload: {type: number, minimum: 0}}
  updateOffer:
    address: sunahead/{site}/update/offer
    description: A workstation offers a model bundle. delivery.md has the protocol.
    parameters: *site
    messages:
      message: {payload: {$ref: "#/components/schemas/offer"}}
  updateChunk:
    address: sunahead/{site}/update/chunk
    parameters: *site
    messages:
      message:
        contentType: application/octet-stream
        description: The bundle's SHA-256 (32 bytes), an offset (8 bytes, big-endian), and up to 100 000 bytes.
  updateHeld:
    address: sunahead/{site}/update/held/offer
    description: Retained. A bundle that waits for the device, which deletes it with an empty message.
    parameters: *site
    messages:
      message: {payload: {$ref: "#/components/schemas/heldOffer"}}
  updateHeldChunk:
    address: sunahead/{site}/update/held/{push}/{number}
    description: Retained, and deleted likewise.
    parameters:
      site: {description: site.name in the site file}
      push: {description: As in the held offer.}
      number: {description: Counted from 0.}
    messages:
      message: {contentType: application/octet-stream, description: The next chunk_bytes of the bundle file.}
  updateReport:
    address: sunahead/{site}/update/report
    description: Where the latest bundle stands on the device, with both scores of a trial.
    parameters: *site
    messages:
      message: {payload: {$ref: "#/components/schemas/report"}}
  meter:
    address: null
    description: Measured power, on the topic that meter.mqtt.topic names.
    messages:
      message: {description: "A bare number, or JSON with the number at meter.mqtt.json_path."}
  curtailment:
    address: null
    description: Whether the plant is curtailed, on the topic that meter.mqtt.curtailed_topic names.
    messages:
      message: {description: "true, false, 1 or 0, bare or in JSON at meter.mqtt.curtailed_path."}
  sparkplugBirth:
    address: spBv1.0/{group}/NBIRTH/{node}
    description: Every metric with its type, unit and value.
    parameters: &node
      group: {description: sparkplug.group, default: Sunahead}
      node: {description: "sparkplug.node, by default the site's name"}
    messages: &sparkplug
      message: {$ref: "#/components/messages/sparkplug"}
  sparkplugData:
    address: spBv1.0/{group}/NDATA/{node}
    description: The metrics whose value or quality has changed, each minute and when a forecast expires.
    parameters: *node
    messages: *sparkplug
  sparkplugDeath:
    address: spBv1.0/{group}/NDEATH/{node}
    description: The last will, with bdSeq.
    parameters: *node
    messages: *sparkplug
  sparkplugCommand:
    address: spBv1.0/{group}/NCMD/{node}
    description: Node Control/Rebirth is the only command.
    parameters: *node
    messages: *sparkplug
  sparkplugHost:
    address: spBv1.0/STATE/{host}
    parameters:
      host: {description: sparkplug.primary_host}
    messages:
      message:
        payload:
          type: object
          required: [online, timestamp]
          properties:
            online: {type: boolean}
            timestamp: {type: integer, description: Milliseconds since 1970.}

operations:
  sendForecast:
    action: send
    channel: {$ref: "#/channels/forecast"}
    bindings: &retained {mqtt: {qos: 1, retain: true}}
  sendStatus: {action: send, channel: {$ref: "#/channels/status"}, bindings: *retained}
  sendAlert: {action: send, channel: {$ref: "#/channels/alert"}, bindings: *retained}
  sendHistory:
    action: send
    channel: {$ref: "#/channels/history"}
    bindings: &acknowledged {mqtt: {qos: 1, retain: false}}
  sendHistoryReply: {action: send, channel: {$ref: "#/channels/historyReply"}, bindings: *acknowledged}
  sendFlat:
    action: send
    channel: {$ref: "#/channels/flat"}
    bindings: &unacknowledged {mqtt: {qos: 0, retain: false}}
  sendUpdateReport: {action: send, channel: {$ref: "#/channels/updateReport"}, bindings: *retained}
  sendSparkplugBirth: {action: send, channel: {$ref: "#/channels/sparkplugBirth"}, bindings: *unacknowledged}
  sendSparkplugData: {action: send, channel: {$ref: "#/channels/sparkplugData"}, bindings: *unacknowledged}
  sendSparkplugDeath: {action: send, channel: {$ref: "#/channels/sparkplugDeath"}, bindings: *acknowledged}
  receiveHistoryRequest: {action: receive, channel: {$ref: "#/channels/historyRequest"}}
  receiveUpdateOffer: {action: receive, channel: {$ref: "#/channels/updateOffer"}}
  receiveUpdateChunk: {action: receive, channel: {$ref: "#/channels/updateChunk"}}
  receiveUpdateHeld: {action: receive, channel: {$ref: "#/channels/updateHeld"}}
  receiveUpdateHeldChunk: {action: receive, channel: {$ref: "#/channels/updateHeldChunk"}}
  receiveMeter: {action: receive, channel: {$ref: "#/channels/meter"}}
  receiveCurtailment: {action: receive, channel: {$ref: "#/channels/curtailment"}}
  receiveSparkplugCommand: {action: receive, channel: {$ref: "#/channels/sparkplugCommand"}}
  receiveSparkplugHost: {action: receive, channel: {$ref: "#/channels/sparkplugHost"}}

components:
  messages:
    forecast:
      payload: {$ref: ./forecast.schema.json}
    sparkplug:
      contentType: application/x-protobuf
      description: A Sparkplug B 3.0 payload. sparkplug.md lists the metrics.

  schemas:
    time: {type: string, format: date-time}
    count: {type: integer, minimum: 0}
    flags: {type: array, items: {type: string}, description: As in the forecast.}
    mode: {enum: [camera+meter, camera, meter, climatology, night, null]}

    status:
      type: object
      description: Counts start from zero with the service. With the state stopped or lost, only the required keys are sent.
      required: [schema, site, state]
      properties:
        schema: {const: 1}
        site: {type: string}
        state:
          enum: [online, stopped, lost]
          description: stopped is a clean stop; lost is the last will.
        time: {$ref: "#/components/schemas/time"}
        heartbeat: {type: integer, minimum: 0, description: "0 before the first forecast, then one more each minute, at night too."}
        uptime_s: {$ref: "#/components/schemas/count"}
        version: {type: string, description: Of the software.}
        mode: {$ref: "#/components/schemas/mode"}
        flags: {$ref: "#/components/schemas/flags"}
        problems:
          type: array
          items: {type: string}
          description: What is wrong now, with the remedy. For people to read; the wording may change.
        cycle_s: {type: number, description: Time taken to make and send the latest forecast.}
        missed_cycles: {type: integer, description: Minutes for which no forecast was made.}
        clock:
          type: object
          properties:
            synchronised: {type: [boolean, "null"], description: null where the system cannot say.}
            steps: {$ref: "#/components/schemas/count"}
        camera: {$ref: "#/components/schemas/source"}
        meter: {$ref: "#/components/schemas/source"}
        broker:
          type: object
          properties:
            connected: {type: boolean}
            connections: {$ref: "#/components/schemas/count"}
            history_waiting: {type: integer, description: Missed forecasts that no historian has taken yet.}
            history_dropped: {type: integer, description: Forecasts lost to mqtt.history_mb or to damage.}
            sparkplug_born: {type: boolean, description: With Sparkplug, whether the broker has passed on the birth.}
        archive:
          type: object
          description: Present when the archive is configured.
          properties:
            bytes: {$ref: "#/components/schemas/count"}
        updates:
          type: object
          properties:
            model: {type: string}
            backend: {type: string}
            backend_note: {type: [string, "null"], description: Why a slower back end is in use.}
            trial: {type: [object, "null"], description: "The model on trial, and the keys of the trial schema."}
            latest: {type: [object, "null"], description: "label, stage and reason of the latest bundle."}
            problem: {type: [string, "null"]}
        calibration:
          type: object
          description: The lens, clock and plant as the device has found them.
          properties:
            values:
              type: object
              description: By name, such as north_deg, clock_ahead_s or ac_limit_kw. Any may be absent.
              additionalProperties:
                type: object
                properties:
                  value: {type: [number, string, boolean, "null"], description: null until it is found.}
                  uncertainty: {type: [number, "null"], description: One standard deviation.}
                  source: {enum: [site_file, learned, provisional, assumed, unknown]}
            remedies:
              type: object
              description: By flag, what was found and what to do about it.
              additionalProperties: {type: string}
        scores:
          type: object
          description: The device's own forecasts, scored against its meter.
          properties:
            window_days: {type: integer}
            horizons:
              type: array
              items:
                type: object
                properties:
                  minutes: {type: integer}
                  cases: {$ref: "#/components/schemas/count"}
                  crps: {type: [number, "null"], description: In the forecast's unit.}
                  crps_skill: {type: [number, "null"], description: Above 0 is better than smart persistence.}
                  coverage90: {type: [number, "null"], description: Share of outcomes inside the 90 % interval.}

    source:
      type: object
      description: Present when that input is configured.
      properties:
        accepted: {$ref: "#/components/schemas/count"}
        faults: {type: integer, description: "Failed attempts, and frames or readings that were skipped."}
        latest: {type: [string, "null"], format: date-time}

    alert:
      type: object
      required: [schema, site, issued_at, valid_until, mode, flags, unit, alerts]
      properties:
        schema: {const: 1}
        site: {type: string}
        issued_at: {$ref: "#/components/schemas/time"}
        valid_until: {$ref: "#/components/schemas/time"}
        mode: {$ref: "#/components/schemas/mode"}
        flags: {$ref: "#/components/schemas/flags"}
        usable:
          type: boolean
          description: False in climatology and with an unsynchronised clock, when no alert is raised.
        unit: {enum: [kW, W/m2]}
        alerts:
          type: array
          description: Empty, and usable, is the all-clear, which stands until the next message.
          items:
            type: object
            required: [direction, within_minutes, probability, threshold, since]
            properties:
              direction: {enum: [down, up]}
              within_minutes: {type: integer}
              probability: {type: number, minimum: 0, maximum: 1}
              threshold: {type: number, description: The least change of power that counts as a ramp.}
              since: {$ref: "#/components/schemas/time"}

    offer:
      type: object
      required: [push, attempt, sha256, size, label, version]
      properties:
        schema: {const: 1}
        push: {type: string, description: Names one run of `sunahead push`.}
        attempt: {type: integer, description: Rises each time that run repeats the offer.}
        sha256: {type: string, description: Of the bundle file.}
        size: {type: integer, description: In bytes.}
        label: {type: string, description: "NAME-VERSION, as forecasts will give it."}
        version: {type: integer}
        signer: {type: [string, "null"], description: The public key.}
        trial: {type: boolean, description: Run it in the shadow of the current model first.}

    heldOffer:
      allOf:
        - {$ref: "#/components/schemas/offer"}
        - required: [chunk_bytes]
          properties:
            chunk_bytes: {type: integer, description: Of every chunk but the last. There are at most 20 000.}

    report:
      type: object
      required: [sha256, label, stage, model, backend]
      properties:
        schema: {const: 1}
        sha256: {type: string}
        label: {type: string}
        stage:
          enum: [receiving, checking, building, switching, trial, installed, refused, rejected, rolled-back]
        reason: {type: [string, "null"]}
        trial: {$ref: "#/components/schemas/trial"}
        push: {type: [string, "null"], description: "With attempt, the latest offer that the device has seen."}
        attempt: {type: [integer, "null"]}
        received: {type: integer, description: "Bytes held, which is the offset of the chunk wanted next."}
        model: {type: string, description: What the device forecasts with.}
        backend: {type: string}
        backend_note: {type: [string, "null"]}

    trial:
      type: [object, "null"]
      description: Both models of a trial, on the same cases.
      properties:
        forecasts: {type: integer, description: Scored so far.}
        needed: {type: integer}
        cases: {type: integer}
        current_crps: {type: number}
        candidate_crps: {type: number}
