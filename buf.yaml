version: v2
modules:
  - path: proto
lint:
  use: [STANDARD]
  except:
    # Calls that answer with the same thing share one message.
    - RPC_REQUEST_RESPONSE_UNIQUE
    - RPC_RESPONSE_STANDARD_NAME
