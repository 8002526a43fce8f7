version: v2
modules:
  - path: proto
lint:
  use: [STANDARD]
  except:
    # Calls that take or answer with the same thing share one message.
    - RPC_REQUEST_RESPONSE_UNIQUE
    - RPC_REQUEST_STANDARD_NAME
    - RPC_RESPONSE_STANDARD_NAME
