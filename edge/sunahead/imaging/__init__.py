"""From a camera's pictures to the north-up sky grid."""
