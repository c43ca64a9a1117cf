"""The boundary-value problem of the maximum principle, solved by multiple shooting."""
