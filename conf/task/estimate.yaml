name: estimate  # model=PATH input=TABLE: from sensor readings to fields and parameters
