# A Gadgetron on port 9002 of this machine, which hands scans with -c wcrr_connect.xml to a node that stays warm.
name: wcrr

services:
  gadgetron:
    image: ghcr.io/gadgetron/gadgetron/ubuntu22.04_rt_nocuda:4.7.2
    ports:
      - 127.0.0.1:9002:9002
    volumes:
      - ../config/wcrr_connect.xml:/opt/conda/envs/gadgetron/share/gadgetron/config/wcrr_connect.xml:ro
    restart: unless-stopped

  node:
    build:
      context: ..
      target: cpu
    command: [wcrr, serve, --port, "9003"]
    # On Gadgetron's own loopback, so that nothing else can reach it.
    network_mode: service:gadgetron
    volumes:
      - state:/var/lib/wcrr
    healthcheck:
      test: [CMD, wcrr, ping, --port, "9003"]
    init: true
    stop_grace_period: 30m
    restart: unless-stopped

volumes:
  state:
