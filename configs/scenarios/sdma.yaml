# No interference cancellation: users disturb each other and the sensing.
access: sdma
