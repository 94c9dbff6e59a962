# Three nodes on one network. In this folder:
#
#   docker compose up -d --build
#   KEY=$(docker compose exec -T writer feedmesh create events)
#   docker compose exec -T mirror-1 feedmesh subscribe "$KEY" --peer writer --name events
#   docker compose exec -T mirror-2 feedmesh subscribe "$KEY" --peer mirror-1 --name events
#   date | docker compose exec -T writer feedmesh append events --lines
#   docker compose exec -T mirror-2 feedmesh cat events --follow
x-node: &node
  build: { context: .., dockerfile: deploy/Dockerfile }
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]

services:
  writer:
    <<: *node
    volumes: [writer:/var/lib/feedmesh]
  mirror-1:
    <<: *node
    volumes: [mirror-1:/var/lib/feedmesh]
  mirror-2:
    <<: *node
    volumes: [mirror-2:/var/lib/feedmesh]

volumes:
  writer:
  mirror-1:
  mirror-2:
