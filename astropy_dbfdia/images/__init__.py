"""Any input becomes one checked frame, and two frames come to share a grid."""
