"""Kafka and Faust: topics, the worker, and the hand-over of snapshots."""
