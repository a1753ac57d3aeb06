# @package _global_
# The paper's task: find heads and flows from known demands, and learn that from the physics alone.
task: forward
